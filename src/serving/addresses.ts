import { createHmac } from 'node:crypto';
import { parseConnectionString } from '../config/connection/connection-string.ts';
import type { Address, ServerSettings, Settings } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Endpoint } from '../postgres/endpoint.ts';
import type { Servers } from '../postgres/servers.ts';
import type { Deployment } from '../registry/deployment.ts';
import type { Placement } from '../registry/records.ts';
import type { Registry } from '../registry/registry.ts';
import { connectionPurpose, type Secrets } from '../registry/secrets.ts';

/** The restricted login of a managed placement. */
export interface Login {
  user: string;
  /** Only for a login that Leasehold makes itself. */
  password: string | undefined;
}

/** Works out where a placement is, and as whom to connect to it. */
export class Addresses {
  readonly #settings: Settings;
  readonly #servers: Servers;
  readonly #secrets: Secrets;
  readonly #deployment: Deployment;

  constructor(settings: Settings, servers: Servers, { secrets, deployment }: Registry) {
    this.#settings = settings;
    this.#servers = servers;
    this.#secrets = secrets;
    this.#deployment = deployment;
  }

  /** The configured servers. The first is the default for new tenants. */
  get serverNames(): string[] {
    return Object.keys(this.#settings.servers);
  }

  get deploymentId(): string {
    return this.#deployment.id;
  }

  /** Encrypts a connection string, for the `connection` of the placement with that id. */
  seal(placementId: string, connectionString: string): string {
    return this.#secrets.seal(connectionString, connectionPurpose(placementId));
  }

  /** The placement's connection string in plain text, or null if it has none. */
  connectionString({ id, connection }: Placement): string | null {
    return connection && this.#secrets.open(connection, connectionPurpose(id));
  }

  /** The address with the owner's rights. */
  owner(placement: Placement): Address {
    const text = this.connectionString(placement);
    const base = text
      ? parseConnectionString(text, { ...this.#settings.connections, trusted: placement.trusted })
      : this.#server(placement.server).owner;
    return { ...base, database: placement.database ?? base.database };
  }

  ownerEndpoint(placement: Placement): Endpoint {
    return this.#servers.endpoint(this.owner(placement), 'owner', placement.server ?? undefined);
  }

  /** The address that requests use. An unmanaged database is used with the login it was given. */
  request(placement: Placement): Address {
    const owner = this.owner(placement);
    const given = this.#givenLogin(placement, owner);
    if (given) return { ...given, database: owner.database };
    if (!placement.managed) return owner;
    const { user, password = '' } = this.login(placement);
    return { ...owner, user, password };
  }

  requestEndpoint(placement: Placement): Endpoint {
    return this.#servers.endpoint(
      this.request(placement),
      'request',
      placement.server ?? undefined,
    );
  }

  /** Configured servers share one login. Any other host has its own, lest it learn their password. */
  login(placement: Placement): Login {
    const owner = this.owner(placement);
    const given = this.#givenLogin(placement, owner);
    if (given) return { user: given.user, password: undefined };
    const configured = placement.server ?? this.#servers.nameAt(owner);
    const user = `leasehold_${configured ? this.#deployment.id : placement.id.replaceAll('-', '')}`;
    return {
      user,
      password: createHmac('sha256', this.#deployment.loginSecret).update(user).digest('hex'),
    };
  }

  #givenLogin({ server, managed }: Placement, owner: Address): Address | undefined {
    // An unmanaged connection string must never gain the rights of a configured login.
    const name = server ?? (managed ? this.#servers.nameAt(owner) : undefined);
    return name === undefined ? undefined : this.#server(name).request;
  }

  #server(name: string | null): ServerSettings {
    const { servers } = this.#settings;
    if (name !== null && Object.hasOwn(servers, name)) return servers[name] as ServerSettings;
    const message = `This instance has no server named "${name}" in its configuration.`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }
}
