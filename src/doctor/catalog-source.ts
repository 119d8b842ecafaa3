import type { Address } from '../config/settings.ts';
import { probeServer } from './probe-server.ts';
import { withReadOnlyConnection, type ConnectServices } from './with-read-only-connection.ts';

/** The running server on which a catalog was read, and the address that led to it. */
export class CatalogSource {
  readonly #address: Address;
  readonly #identity: string;
  #isStillPrimary: Promise<boolean> | undefined;

  constructor(address: Address, identity: string) {
    this.#address = address;
    this.#identity = identity;
  }

  /**
   * Whether the address still leads to that server, and the server takes writes. False after a
   * restart or a failover, and for a server that does not answer. The result is cached.
   */
  isStillPrimary(services: ConnectServices): Promise<boolean> {
    this.#isStillPrimary ??= withReadOnlyConnection(services, this.#address, probeServer).then(
      ({ identity, readOnly }) => identity === this.#identity && !readOnly,
      () => false,
    );
    return this.#isStillPrimary;
  }
}
