import type { Exchange } from './exchange.js';

/** Stands for the status of a request whose client left before it had one, as in nginx. */
export const CLIENT_LEFT = 499;

export interface AccessLog {
  write(line: string): void;
}

const rounded = (ms: number | undefined): number | undefined => ms && Math.round(ms * 1000) / 1000;

/** One line of JSON. It holds no query and, but for the host and the request id, no header. */
export function accessLine(exchange: Exchange, elapsedMs: number, aborted: boolean): string {
  const { facts, failure, forwarding, responder } = exchange;
  const entry = {
    time: new Date(Date.now() - elapsedMs).toISOString(),
    requestId: exchange.requestId,
    clientIP: (facts?.client ?? exchange.peer.address).text,
    method: exchange.request.method,
    host: facts?.host,
    path: facts?.target.path,
    route: exchange.plan.id,
    status: responder.status ?? CLIENT_LEFT,
    durationMs: rounded(elapsedMs),
    bytesSent: responder.bytesSent,
    user: facts?.identity?.user,
    upstream: forwarding?.origin,
    upstreamMs: rounded(forwarding?.upstreamMs),
    attempts: forwarding?.attempts,
    aborted: aborted || undefined,
    cause: failure?.cause,
    policy: failure?.policy,
    rule: failure?.rule,
    limit: failure?.limit,
  };
  return `${JSON.stringify(entry)}\n`;
}
