import { isIPv6 } from 'node:net';

/** Its message quotes no value from the URL: any of them may be a piece of a badly escaped password. */
export class StoreUrlError extends Error {
  constructor(problem: string) {
    super(`bad store URL: ${problem}`);
  }
}

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

const ESCAPE_HINT = 'percent-encode any of / ? # @ % & in a password';

/** A URL taken apart. `URL` won't do: it refuses a list of hosts, and reads `+` in a query as a space. */
export class UrlParts {
  readonly scheme: string;
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly path: readonly string[];
  private readonly hosts: string;
  private readonly query: string;

  constructor(url: string) {
    const match = /^([a-z][a-z0-9+.-]{0,31}):\/\/([^/?#]*)([^?]*)(?:\?(.*))?$/is.exec(url.trim());
    if (!match) throw new StoreUrlError('it must start with a scheme, as in redis://HOST:6379');
    const [, scheme = '', authority = '', path = '', query = ''] = match;
    if (/[@#]/.test(path + query)) throw new StoreUrlError(`"@" or "#" follows the host; ${ESCAPE_HINT}`);

    const at = authority.lastIndexOf('@');
    const [username = '', ...password] = authority.slice(0, Math.max(at, 0)).split(':');
    this.scheme = scheme.toLowerCase();
    this.username = decode(username) || undefined;
    this.password = decode(password.join(':')) || undefined;
    this.hosts = authority.slice(at + 1);
    this.path = path.split('/').filter(Boolean).map(decode);
    this.query = query;
  }

  get isBare(): boolean {
    return !this.hosts && !this.username && !this.password && this.path.length === 0;
  }

  endpoints(defaultPort: number): Endpoint[] {
    return this.hosts.split(',').map((text) => parseEndpoint(text, defaultPort));
  }

  endpoint(defaultPort: number): Endpoint {
    const [first, ...others] = this.endpoints(defaultPort);
    if (!first || others.length > 0) throw new StoreUrlError(`${this.scheme}:// takes one host`);
    return first;
  }

  /** The query's options, of which only those named are accepted. */
  options<Name extends string>(names: readonly Name[]): Partial<Record<Name, string>> {
    const options: Partial<Record<Name, string>> = {};
    for (const pair of this.query.split('&').filter(Boolean)) {
      const [, written, value = ''] = /^([\w.-]{1,40})=(.*)$/s.exec(pair) ?? [];
      if (!written) throw new StoreUrlError(`options are written NAME=VALUE; ${ESCAPE_HINT}`);
      const name = names.find((known) => known === written);
      if (!name) {
        throw new StoreUrlError(`unknown option "${written}"; ${this.scheme}:// takes ${names.join(', ') || 'none'}`);
      }
      if (name in options) throw new StoreUrlError(`the option "${name}" is given twice`);
      if (!value) throw new StoreUrlError(`the option "${name}" is empty`);
      options[name] = decode(value);
    }
    return options;
  }
}

function parseEndpoint(text: string, defaultPort: number): Endpoint {
  if (!text) throw new StoreUrlError('the host is missing');
  const [, ipv6, name, portText] = /^(?:\[(.+)\]|([\w.-]+))(?::([^:]*))?$/.exec(text) ?? [];
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name;
  if (!host) throw new StoreUrlError('the host must be a name, an IPv4 address or an IPv6 address in brackets');
  const port = portText === undefined ? defaultPort : wholeNumber(portText, 'the port', 1, 65_535);
  return { host, port };
}

export function wholeNumber(text: string, what: string, min: number, max: number): number {
  const value = /^\d+$/.test(text) ? Number(text) : NaN;
  if (value >= min && value <= max) return value;
  throw new StoreUrlError(`${what} must be a whole number from ${min} to ${max}`);
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new StoreUrlError(`a "%" starts no valid escape; ${ESCAPE_HINT}`);
  }
}
