import { readFile } from 'node:fs/promises';
import type { ClientRequest, IncomingMessage } from 'node:http';
import { request } from 'node:https';
import { join } from 'node:path';
import { MAX_TEXT, STREAM_PATH, STREAM_TYPE } from './messages.js';

/** Short, because a Service may still point at a leader that is gone, where a connection would hang. */
const CONNECT_TIMEOUT_MS = 1500;
/** Long, because a new leader meets every proxy at once. */
const ANSWER_TIMEOUT_MS = 20_000;

/** The operator answered, and said no. */
export class TurnedAway extends Error {
  constructor(
    readonly status: number,
    reason: string,
  ) {
    super(`the operator answered ${status}: ${reason}`);
  }
}

export interface DialOptions {
  readonly url: string;
  readonly identityFolder: string;
  readonly signal: AbortSignal;
}

/** Opens the stream. The token and the authorities are read each time, since kubelet replaces them. */
export async function dial(options: DialOptions): Promise<{ input: IncomingMessage; output: ClientRequest }> {
  const read = (name: string): Promise<string> => readFile(join(options.identityFolder, name), 'utf8');
  const [token, ca] = await Promise.all([read('token'), read('ca.crt')]);
  const output = request(new URL(STREAM_PATH, options.url), {
    method: 'POST',
    agent: false,
    ca,
    headers: { Authorization: `Bearer ${token.trim()}`, 'Content-Type': STREAM_TYPE },
    signal: options.signal,
  });
  const giveUpAfter = (ms: number, what: string): NodeJS.Timeout =>
    setTimeout(() => output.destroy(new Error(`${what} within ${ms} ms`)), ms);
  const answerTimer = giveUpAfter(ANSWER_TIMEOUT_MS, 'no answer');
  let connectTimer: NodeJS.Timeout | undefined;
  output.once('socket', (socket) => {
    socket.setNoDelay(true);
    // From the first attempt on, so that slow DNS does not use up the time.
    socket.once('connectionAttempt', () => (connectTimer = giveUpAfter(CONNECT_TIMEOUT_MS, 'no connection')));
    socket.once('connect', () => clearTimeout(connectTimer));
  });

  try {
    return await new Promise((resolve, reject) => {
      output.on('error', reject).flushHeaders();
      output.once('response', (input) => {
        if (input.statusCode === 200) return resolve({ input, output });
        let reason = '';
        input.setEncoding('utf8').on('data', (text: string) => (reason = (reason + text).slice(0, MAX_TEXT)));
        input.once('close', () => reject(new TurnedAway(input.statusCode ?? 0, reason)));
      });
    });
  } catch (error) {
    output.destroy();
    throw error;
  } finally {
    clearTimeout(answerTimer);
    clearTimeout(connectTimer);
  }
}
