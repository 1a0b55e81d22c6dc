import { isIP, type LookupFunction } from 'node:net';
import type { Redis } from 'ioredis';
import { guardLookup, reachProblem } from '../../table/reach.js';
import { SecretProblem } from './secret.js';

export interface SessionAddress {
  readonly host: string;
  readonly port: number;
  readonly db: number;
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly isTls: boolean;
}

const TIMEOUT_MS = 2000;
/** After a failed connection, requests fail at once for this long. */
const RETRY_AFTER_MS = 500;

export function parseSessionUrl(text: string): SessionAddress {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (
    !url ||
    !/^rediss?:$/.test(url.protocol) ||
    !url.hostname ||
    !/^(\/\d{0,9})?$/.test(url.pathname) ||
    url.search ||
    url.hash
  ) {
    throw new SecretProblem(
      'its entry url must be redis://[USER:PASSWORD@]HOST[:PORT][/DB], or the same with rediss://',
    );
  }
  return {
    host: url.hostname.replace(/^\[(.*)\]$/, '$1'),
    port: Number(url.port || 6379),
    db: Number(url.pathname.slice(1)),
    username: decodeURIComponent(url.username) || undefined,
    password: decodeURIComponent(url.password) || undefined,
    isTls: url.protocol === 'rediss:',
  };
}

/** ioredis takes no `lookup`, so it is handed the very address that was checked. */
export function checkedAddress(host: string, lookup?: LookupFunction): Promise<string> {
  return new Promise((resolve, reject) => {
    guardLookup(lookup)(host, {}, (error, address) => (error ? reject(error) : resolve(address as string)));
  });
}

/** One Redis connection, opened by the first request that needs it and again after it is lost. */
export class SessionStore {
  #connection: Promise<Redis> | undefined;
  #pending = 0;
  #isClosed = false;

  constructor(
    private readonly address: SessionAddress,
    private readonly sharedGateway: boolean,
  ) {
    if (sharedGateway && reachProblem(address.host)) {
      throw new Error('a shared gateway may not reach the session store: it has a loopback or link-local address');
    }
  }

  async get(key: string): Promise<string | undefined> {
    this.#pending++;
    try {
      const redis = await (this.#connection ?? this.#open());
      return (await redis.get(key)) ?? undefined;
    } catch (error) {
      // The client chooses part of the key, so one of another type is just not a session.
      if (error instanceof Error && error.message.startsWith('WRONGTYPE')) return undefined;
      // eslint-disable-next-line preserve-caught-error -- the original may quote the address or a session id
      throw new Error(`the session store failed: ${kindOf(error)}`);
    } finally {
      this.#pending--;
      if (this.#isClosed) this.close();
    }
  }

  /** Requests that began under the last table still get their answer. */
  close(): void {
    this.#isClosed = true;
    if (this.#pending > 0) return;
    this.#connection?.then(
      (redis) => redis.disconnect(),
      () => undefined,
    );
    this.#connection = undefined;
  }

  #open(): Promise<Redis> {
    const forget = (): void => {
      if (this.#connection === connection) this.#connection = undefined;
    };
    const connection = this.#connect();
    connection.then(
      (redis) => redis.once('close', forget),
      () => setTimeout(forget, RETRY_AFTER_MS).unref(),
    );
    return (this.#connection = connection);
  }

  async #connect(): Promise<Redis> {
    const { host, isTls, ...access } = this.address;
    const { Redis } = (await import('ioredis')).default;
    const redis = new Redis({
      ...access,
      host: this.sharedGateway ? await checkedAddress(host) : host,
      tls: isTls ? { servername: isIP(host) ? undefined : host } : undefined,
      protocol: 2,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      connectTimeout: TIMEOUT_MS,
      commandTimeout: TIMEOUT_MS,
      socketTimeout: TIMEOUT_MS,
    });
    // The rejection of `connect` only says that the connection closed; this says why.
    let reason: Error | undefined;
    redis.on('error', (error: Error) => (reason ??= error));
    try {
      await redis.connect();
      // ioredis goes on in database 0 after a failed SELECT.
      if (reason) throw reason;
      return redis;
    } catch (error) {
      redis.disconnect();
      throw reason ?? error;
    }
  }
}

/** A system code such as ECONNREFUSED, or Redis's own such as WRONGPASS: the address is part of a Secret. */
function kindOf(error: unknown): string {
  const { code, message = '' } = error as Partial<NodeJS.ErrnoException>;
  return (
    code ?? /^[A-Z]{3,}\b|time(d )?out|loopback or link-local address/.exec(message)?.[0] ?? 'the connection was lost'
  );
}
