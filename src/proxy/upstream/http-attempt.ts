import type { Dispatcher } from 'undici';
import { noteRelayed } from '../garbage.js';
import { readResponseHead } from '../headers.js';
import { RequestBody } from '../request-body.js';
import {
  errorFault,
  timeoutFault,
  type Attempt,
  type AttemptListener,
  type Fault,
  type Outgoing,
  type Stage,
} from './attempt.js';
import type { Connection } from './connection.js';
import type { Endpoint } from './endpoint.js';

const NO_TRAILERS: readonly string[] = [];

/**
 * An ordinary request, through undici. It implements undici's low-level handler, because the newer one parses
 * every response's headers into an object, and is not told when the request has been sent.
 */
export class HttpAttempt implements Attempt, Dispatcher.DispatchHandler {
  private readonly connection: Connection;
  private stage: Stage = 'connecting';
  private bodyStarted = false;
  private responseStarted = false;
  /** Only the end of the connection marks the end of the response's body. */
  private endsByClosing = false;
  /** The listener has had its end, but the connection is not yet free. */
  private endedEarly = false;
  private paused = false;
  private resumeParser: (() => void) | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly outgoing: Outgoing,
    private readonly listener: AttemptListener,
    maxIdleMs: number,
  ) {
    this.connection = endpoint.acquire(maxIdleMs);
  }

  get isTimed(): boolean {
    return this.connection.deadline.isSet;
  }

  start(): void {
    const { method, path, headers, body, timeouts } = this.outgoing;
    this.connection.takeFor(this);
    this.connection.deadline.set(timeouts.connectMs);
    const options = {
      method,
      path,
      headers,
      body: body instanceof RequestBody ? body.open() : body,
      // Otherwise each HEAD closes its connection.
      reset: false,
      // Nothing is pipelined, so undici need not look for more work once the headers are in.
      blocking: false,
      // Otherwise undici derives it from `Host`, and reconnects whenever that changes.
      servername: this.endpoint.origin,
    };
    this.connection.client.dispatch(options, this);
  }

  resume(): void {
    if (!this.paused || this.stage === 'over') return;
    this.paused = false;
    this.connection.deadline.set(this.outgoing.timeouts.idleMs);
    this.resumeParser?.();
  }

  cancel(): void {
    if (this.stage === 'over') return;
    this.stage = 'over';
    this.connection.destroy();
  }

  onConnect(): void {
    if (this.stage !== 'connecting') return;
    this.stage = 'sending';
    if (!this.outgoing.body) return;
    this.connection.deadline.set(this.outgoing.timeouts.idleMs);
    this.connection.readOnAfterFailedWrite();
  }

  onBodySent(): void {
    this.bodyStarted = true;
    if (this.stage !== 'over' && !this.paused) this.connection.deadline.set(this.outgoing.timeouts.idleMs);
  }

  onRequestSent(): void {
    if (this.stage !== 'sending') return;
    this.stage = 'waiting';
    this.connection.deadline.set(this.outgoing.timeouts.responseMs);
  }

  onResponseStarted(): void {
    this.responseStarted = true;
  }

  onHeaders(status: number, rawHeaders: Buffer[], resume: () => void, statusText: string): boolean {
    if (status < 200 || this.stage === 'over') return true;
    this.stage = 'receiving';
    this.resumeParser = resume;
    this.connection.deadline.set(this.outgoing.timeouts.idleMs);
    const head = readResponseHead(status, statusText, rawHeaders);
    this.endsByClosing = head.length === undefined && (head.coding === undefined || !/chunked/i.test(head.coding));
    this.listener.onHead(head);
    // These have no body, but undici reports an error if they state a length.
    if ((status === 304 || status === 204) && this.stage === 'receiving') {
      this.endedEarly = true;
      this.listener.onEnd(NO_TRAILERS);
    }
    return true;
  }

  onData(chunk: Buffer): boolean {
    if (this.stage === 'over' || this.endedEarly) return true;
    noteRelayed(chunk.length);
    this.paused = !this.listener.onData(chunk);
    // While the client is the slow one, the backend's silence does not count.
    if (this.paused) this.connection.deadline.suspend();
    else if (this.stage === 'receiving') this.connection.deadline.set(this.outgoing.timeouts.idleMs);
    return !this.paused;
  }

  onComplete(trailers: string[] | null): void {
    if (this.stage === 'over') return;
    // undici takes a reset for the end of such a body.
    const error = this.endsByClosing ? this.connection.error : undefined;
    if (error) return this.onError(error);
    this.stage = 'over';
    this.endpoint.release(this.connection);
    if (!this.endedEarly) this.listener.onEnd(trailers ?? NO_TRAILERS);
  }

  onError(error: Error): void {
    if (this.stage === 'over') return;
    const fault = errorFault(this.stage, error);
    const stale = this.connection.reused && !this.responseStarted;
    // undici holds a request's head back until the first byte of its body.
    const isUnsent = stale && this.stage === 'sending' && !this.bodyStarted;
    this.fail({ ...fault, stale, delivered: fault.delivered && !isUnsent });
  }

  onDeadline(): void {
    const { body } = this.outgoing;
    if (this.stage === 'sending' && body instanceof RequestBody && body.awaitsClient) {
      this.fail({
        cause: 'ClientStalled',
        detail: "The rest of the request's body did not arrive in time.",
        delivered: true,
      });
    } else {
      this.fail(timeoutFault(this.stage));
    }
  }

  private fail(fault: Fault): void {
    this.cancel();
    if (!this.endedEarly) this.listener.onFault(fault);
  }
}
