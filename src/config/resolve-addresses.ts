import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { LeaseholdConfig } from './config.ts';
import { parseConnectionString } from './connection/connection-string.ts';
import { ConnectionStringError } from './connection/error.ts';
import { isPem } from './resolve-paths.ts';
import type { Address, PasswordSource } from './settings.ts';
import type { KeyPath, ReportProblem } from './validate/problems.ts';

/** The parsed connection strings. An invalid one has been reported, and is undefined here. */
export interface ResolvedAddresses {
  registryAddress: Address | undefined;
  servers: Record<string, object>;
  /** The PEM text of `connections.ca`. */
  ca: string | undefined;
}

/** Parses every connection string of a configuration, each with its CA and password source. */
export function resolveAddresses(
  config: Partial<LeaseholdConfig>,
  baseDir: string,
  report: ReportProblem,
): ResolvedAddresses {
  const parse = (
    path: KeyPath,
    text?: string,
    ca?: string,
    password?: PasswordSource,
  ): Address | undefined => {
    if (text === undefined) return undefined;
    try {
      const address = parseConnectionString(text, { trusted: true, ca, baseDir });
      return password ? { ...address, password } : address;
    } catch (error) {
      if (!(error instanceof ConnectionStringError)) throw error;
      report(path, error.reason);
      return undefined;
    }
  };

  const defaultCa = readCa(['connections', 'ca'], config.connections?.ca, report);
  const servers = Object.entries(config.servers ?? {}).map(([name, server]) => {
    const serverPath = ['servers', name];
    // A name must start with a letter: JavaScript moves numeric keys to the front of an object,
    // which would change which server is the first.
    if (!/^[A-Za-z][\w.:-]{0,62}$/.test(name)) {
      report(
        serverPath,
        'must be named with 1 to 63 of A-Z a-z 0-9 . _ : -, starting with a letter',
      );
    }
    if (server.requestPassword && server.requestUrl === undefined) {
      report([...serverPath, 'requestPassword'], 'needs requestUrl');
    }
    const ca = readCa([...serverPath, 'ca'], server.ca, report) ?? defaultCa;
    const settings = {
      owner: parse([...serverPath, 'url'], server.url, ca, server.password),
      request: parse([...serverPath, 'requestUrl'], server.requestUrl, ca, server.requestPassword),
      replicas: server.replicas?.map((text, index) =>
        parse([...serverPath, 'replicas', index], text, ca),
      ),
      maxConnections: server.maxConnections,
      preparedStatements: server.preparedStatements,
    };
    return [name, settings] as const;
  });

  const registryAddress = config.controlUrl
    ? parse(['controlUrl'], config.controlUrl, defaultCa)
    : servers[0]?.[1].owner;
  return {
    registryAddress: registryAddress && {
      ...registryAddress,
      password: config.controlPassword ?? registryAddress.password,
    },
    servers: Object.fromEntries(servers),
    ca: defaultCa,
  };
}

function readCa(
  path: KeyPath,
  setting: string | undefined,
  report: ReportProblem,
): string | undefined {
  if (setting === undefined) return undefined;
  try {
    // Environment variables often hold PEM text on one line, with `\n` for each line break.
    const pem = isPem(setting) ? setting.replaceAll('\\n', '\n') : readFileSync(setting, 'utf8');
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    const { syscall, code } = error as NodeJS.ErrnoException;
    report(
      path,
      syscall ? `names a file that cannot be read (${code})` : 'must be a certificate in PEM form',
    );
    // Return a value anyway, so that connection strings that need a CA are not reported as well.
    return setting;
  }
}
