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

/** The restricted database login that requests use for a managed placement. */
export interface Login {
  user: string;
  /** Set only if Leasehold creates the login. Undefined if a server's `requestUrl` gives it. */
  password: string | undefined;
}

/** Works out a placement's host and database, and the logins that its owner and requests use. */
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

  /** The names of the configured servers. The first is the default for new tenants. */
  get serverNames(): string[] {
    return Object.keys(this.#settings.servers);
  }

  get deploymentId(): string {
    return this.#deployment.id;
  }

  /** Encrypts a connection string, to be stored as that placement's `connection`. */
  seal(placementId: string, connectionString: string): string {
    return this.#secrets.seal(connectionString, connectionPurpose(placementId));
  }

  /** The placement's connection string in plain text, or null if it has none. */
  connectionString({ id, connection }: Placement): string | null {
    return connection && this.#secrets.open(connection, connectionPurpose(id));
  }

  /** The placement's address, with the owner's login. */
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

  /**
   * The placement's address, with the login that requests use. Leasehold creates no login in an
   * unmanaged database, so there it is the server's `requestUrl` login or else the owner's.
   */
  request(placement: Placement): Address {
    const owner = this.owner(placement);
    const configured = this.#configuredLogin(placement, owner);
    if (configured) return { ...configured, database: owner.database };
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

  /**
   * The restricted login for a managed placement. The logins that Leasehold creates on configured
   * servers all have one name and password. A placement on any other host gets a login of its own,
   * so that the host never sees the password of the configured servers.
   */
  login(placement: Placement): Login {
    const owner = this.owner(placement);
    const configured = this.#configuredLogin(placement, owner);
    if (configured) return { user: configured.user, password: undefined };
    const serverName = placement.server ?? this.#servers.nameAt(owner);
    const user = `leasehold_${serverName ? this.#deployment.id : placement.id.replaceAll('-', '')}`;
    return {
      user,
      password: createHmac('sha256', this.#deployment.loginSecret).update(user).digest('hex'),
    };
  }

  /** The `requestUrl` of the placement's server, if it is a configured server and has one. */
  #configuredLogin({ server, managed }: Placement, owner: Address): Address | undefined {
    // An unmanaged connection string keeps its own login even if it points at a configured server.
    // Otherwise it would gain the rights of that server's login.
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
