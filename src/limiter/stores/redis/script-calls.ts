import { createHash } from 'node:crypto';
import { Command, type Redis } from 'ioredis';
import { SCRIPT } from '../script.js';

const DIGEST = createHash('sha1').update(SCRIPT).digest('hex');

/** The sockets that the script's text has been sent on. */
const loaded = new WeakSet<object>();

function send(client: Redis, name: string, script: string, keys: readonly string[], argument: string): Promise<Buffer> {
  // Given to the constructor, as ioredis's own scripts do, they would pass through `flat`, which is slow for each key.
  const command = new Command(name);
  command.args = [script, String(keys.length), ...keys, argument];
  return client.sendCommand(command) as Promise<Buffer>;
}

export function callScriptByText(client: Redis, keys: readonly string[], argument: string): Promise<Buffer> {
  loaded.add(client.stream);
  return send(client, 'eval', SCRIPT, keys, argument);
}

/** By its digest, once the connection has carried its text. After NOSCRIPT nothing has run, so a second try is safe. */
export function callScript(client: Redis, keys: readonly string[], argument: string): Promise<Buffer> {
  if (!loaded.has(client.stream)) return callScriptByText(client, keys, argument);
  return send(client, 'evalsha', DIGEST, keys, argument).catch((error: Error) => {
    if (!error.message.includes('NOSCRIPT')) throw error;
    return callScriptByText(client, keys, argument);
  });
}
