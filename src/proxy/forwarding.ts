import type { FallbackCause } from '../api/route.js';
import { toAnswer } from '../filters/answer.js';
import type { RequestFacts } from '../table/request.js';
import type { TableBackend } from '../table/table.js';
import { errorMessage } from '../telemetry/logger.js';
import type { Exchange } from './exchange.js';
import { without, type ResponseHead } from './headers.js';
import { problemAnswer } from './responder.js';
import { requestTarget, type Attempt, type Fault, type Outgoing } from './upstream/attempt.js';
import type { Balancer, Server } from './upstream/balancer.js';
import type { Permit } from './upstream/breaker.js';
import { HttpAttempt } from './upstream/http-attempt.js';
import { MIRROR_TIMEOUTS } from './upstream/mirror.js';
import { Retries } from './upstream/retries.js';
import { TunnelAttempt, type TunnelListener } from './upstream/tunnel-attempt.js';
import type { Target } from './upstream/upstreams.js';

const PLAIN_CODING = /^(?:chunked|identity)\s*$/i;

/**
 * A request that cannot be sent twice is lost if the backend closes its connection as idle just then. Some do that
 * after a second or two and give no hint, so such a request takes only a connection that was in use a moment ago.
 */
const SAFELY_IDLE_MS = 500;

/** Sends a request that the limits and filters have admitted. */
export function forward(exchange: Exchange, facts: RequestFacts): void {
  const { plan, responder } = exchange;
  const balancer = plan.balancer ?? exchange.peer.application;
  if (!balancer && !plan.route) return responder.refuse(404, 'No route matches the request.');
  if (!balancer) {
    const failure = { cause: 'BrokenRoute', status: 500, message: 'The route has no backend.' } as const;
    return responder.fail({ answer: problemAnswer(500, failure.message, exchange.requestId, failure.cause), failure });
  }
  for (const backend of exchange.filtering?.context.mirrors ?? []) mirror(exchange, facts, backend);
  exchange.forwarding = new Forwarding(exchange, facts, balancer);
  exchange.forwarding.start();
}

/** Filters can set these like any header, but they are the transport's to write. */
const isReserved = (name: string): boolean => name === 'host' || name === 'expect';

function outgoingTo(target: Target, exchange: Exchange, facts: RequestFacts): Outgoing {
  const { plan, body } = exchange;
  const context = exchange.filtering?.context;
  const upstream = context?.upstream;
  const keepsHost = (plan.preserveHost ?? target.kind !== 'url') && facts.authority !== '' && !context?.withholdsHost;
  const host = upstream?.host ?? (keepsHost ? facts.authority : target.authority);
  const { path, search } = upstream ?? facts.target;
  const headers = ['Host', host];
  for (const item of upstream ? without(exchange.upstreamHeaders, isReserved) : exchange.upstreamHeaders)
    headers.push(item);
  return {
    method: facts.method,
    path: requestTarget(target, path, search, facts.target.path),
    headers,
    body,
    timeouts: plan.timeouts,
  };
}

function mirror(exchange: Exchange, facts: RequestFacts, backend: TableBackend): void {
  const { mirrors } = exchange.services;
  const server = exchange.plan.mirrors?.get(backend)?.pick(performance.now());
  if (!server || exchange.upgrade !== undefined) return mirrors.drop();
  const copy = { ...outgoingTo(server.target, exchange, facts), timeouts: MIRROR_TIMEOUTS };
  if (!exchange.body) return mirrors.send(server, { ...copy, body: undefined });
  exchange.body.whenWhole((body) => (body ? mirrors.send(server, { ...copy, body }) : mirrors.drop()));
}

/** One request's attempts, under its Route's breaker, until one is answered or none is left. */
export class Forwarding implements TunnelListener {
  attempts = 0;
  /** The server of the latest attempt. */
  origin: string | undefined = undefined;
  upstreamMs: number | undefined = undefined;
  private server: Server | undefined = undefined;
  private attempt: Attempt | undefined = undefined;
  private attemptStartedAtMs = 0;
  private retries: Retries | undefined = undefined;
  private permit: Permit | undefined = undefined;
  private judged = false;
  private answered = false;

  constructor(
    private readonly exchange: Exchange,
    private readonly facts: RequestFacts,
    private readonly balancer: Balancer,
  ) {}

  get isTimed(): boolean {
    return this.attempt?.isTimed === true;
  }

  start(): void {
    const { plan, body } = this.exchange;
    const nowMs = performance.now();
    const permit = plan.breaker?.enter(nowMs);
    if (permit === 'BreakerOpen')
      return this.giveUp(permit, 503, 'The backend is failing, so it is not being called for now.');
    if (permit === 'Overloaded') return this.giveUp(permit, 503, 'Too many requests to the backend are in flight.');
    this.permit = permit;
    if (body && plan.retries.mayResend(this.facts.method)) body.keep = true;
    const server = this.balancer.pick(nowMs);
    if (server) this.tryServer(server);
    else this.giveUp('Unreachable', 503, 'The backend has no ready endpoints.');
  }

  resume(): void {
    this.attempt?.resume();
  }

  /** Ends whatever is in flight, and frees the breaker's slot. It may be called again. */
  stop(): void {
    this.endAttempt();
    if (this.permit === undefined) return;
    this.judge(undefined);
    this.exchange.plan.breaker?.leave();
    this.permit = undefined;
  }

  onHead(head: ResponseHead): void {
    // Nothing here undoes another coding, and the client would not be told of it.
    if (head.coding !== undefined && !PLAIN_CODING.test(head.coding)) {
      return this.onFault({
        cause: 'Unreachable',
        detail: "The backend's transfer coding is not supported.",
        delivered: true,
      });
    }
    const isListed = this.exchange.plan.retries.lists(head.status);
    this.noteAnswer();
    if (isListed && this.retry(undefined)) return;
    this.accept(head, isListed);
    this.exchange.responder.relay(head);
  }

  onSwitch(head: ResponseHead, open: (headers: readonly string[]) => void): void {
    this.noteAnswer();
    this.accept(head, false);
    this.exchange.responder.switchProtocols(head, open);
  }

  onData(chunk: Buffer): boolean {
    return this.exchange.responder.write(chunk);
  }

  onEnd(trailers: readonly (Buffer | string)[]): void {
    this.closeAttempt();
    this.exchange.responder.end(trailers);
  }

  onFault(fault: Fault): void {
    const { exchange } = this;
    const { cause, detail } = fault;
    if (cause === 'ClientStalled') {
      this.stop();
      return exchange.responder.refuse(408, detail);
    }
    const status = cause === 'Timeout' ? 504 : 502;
    if (!this.answered) this.noteFault(fault);
    if (!this.answered && this.retry(fault)) return;
    const error = fault.error === undefined ? undefined : errorMessage(fault.error);
    const { requestId, plan } = exchange;
    exchange.services.failureLog.warn(
      { requestId, route: plan.id, upstream: this.origin, cause, detail, error },
      'a backend failed',
    );
    if (!this.answered) return this.giveUp(cause, status, detail);
    this.stop();
    exchange.responder.truncate({ cause, status, message: detail });
  }

  private tryServer(server: Server): void {
    const { exchange } = this;
    this.attempts++;
    if (!exchange.filtering) return this.send(server);
    const { chain, context } = exchange.filtering;
    exchange.after(chain.forward(context, { number: this.attempts, origin: server.endpoint.origin }), (stop) => {
      if (!stop) return this.send(server);
      this.stop();
      exchange.responder.fail(stop);
    });
  }

  private send(server: Server): void {
    const { exchange } = this;
    const { endpoint, target } = server;
    this.server = server;
    this.origin = endpoint.origin;
    this.attemptStartedAtMs = performance.now();
    if (endpoint.forbidden !== undefined) {
      return this.onFault({
        cause: 'Unreachable',
        detail: "The backend's address is not allowed.",
        delivered: false,
        error: endpoint.forbidden,
      });
    }
    const outgoing = outgoingTo(target, exchange, this.facts);
    this.attempt =
      exchange.upgrade === undefined
        ? new HttpAttempt(endpoint, outgoing, this, this.maxIdleMs())
        : new TunnelAttempt(endpoint, outgoing, this, exchange.peer.socket, exchange.upgrade);
    endpoint.inFlight++;
    this.attempt.start();
  }

  private maxIdleMs(): number {
    if (this.attempts > 1) return 0;
    return this.exchange.plan.retries.mayResend(this.facts.method) ? Infinity : SAFELY_IDLE_MS;
  }

  private retry(fault: Fault | undefined): boolean {
    const { plan, body } = this.exchange;
    const mayResend = fault?.delivered === false || plan.retries.mayResend(this.facts.method);
    if (!mayResend || body?.replayable === false) return false;
    this.retries ??= new Retries(plan.retries, this.balancer);
    const next = this.retries.next(this.server as Server, fault, performance.now());
    if (!next) return false;
    this.endAttempt();
    body?.detach();
    plan.metrics.retried();
    // Not from inside the failed attempt's own callback.
    this.exchange.after(Promise.resolve(), () => this.tryServer(next));
    return true;
  }

  private accept(head: ResponseHead, failed: boolean): void {
    this.answered = true;
    this.exchange.body?.endAttempts();
    this.judge(failed);
    if (this.exchange.needsSettling)
      this.exchange.backendHeaders = [...head.headers, ...(head.length ? ['Content-Length', head.length] : [])];
  }

  private giveUp(cause: FallbackCause, status: number, message: string): void {
    const { plan, responder, requestId } = this.exchange;
    this.judge(true);
    this.stop();
    const fallback = plan.route?.fallbacks?.find(({ causes }) => causes?.includes(cause) ?? true);
    const answer = fallback
      ? toAnswer({ ...fallback, status: fallback.status ?? status })
      : problemAnswer(status, message, requestId, cause);
    responder.fail({ answer, failure: { cause, status: answer.status, message } });
  }

  private judge(failed: boolean | undefined): void {
    if (this.permit === undefined || this.judged) return;
    this.judged = true;
    this.exchange.plan.breaker?.record(this.permit, failed, performance.now());
  }

  private noteAnswer(): void {
    const { target, endpoint } = this.server as Server;
    target.group.attempts.answered.value++;
    endpoint.answered(performance.now() - this.attemptStartedAtMs);
  }

  private noteFault({ cause, stale, delivered }: Fault): void {
    const { target, endpoint } = this.server as Server;
    const nowMs = performance.now();
    target.group.attempts[cause === 'Timeout' ? 'timeout' : 'unreachable'].value++;
    if (!stale) endpoint.failed(delivered, nowMs - this.attemptStartedAtMs, nowMs);
  }

  private endAttempt(): void {
    this.attempt?.cancel();
    this.closeAttempt();
  }

  private closeAttempt(): void {
    if (!this.attempt) return;
    this.attempt = undefined;
    (this.server as Server).endpoint.inFlight--;
    this.upstreamMs = (this.upstreamMs ?? 0) + performance.now() - this.attemptStartedAtMs;
  }
}
