// Preloaded into a sidecar, this makes it a release that has never heard of a policy's `rejection`.
import { registerHooks } from 'node:module';

/** The word wherever it is not part of a longer name or a file's. */
const FIELD = /(?<![\w/-])rejection(?![\w-]|\.js)/g;
/** The bundle wraps long lines, even inside a string. */
const WRAP = /(?<!\\)\\\n/g;

registerHooks({
  load(url, context, next) {
    const loaded = next(url, context);
    if (!url.startsWith('file:///app/dist/')) return loaded;
    return { ...loaded, source: Buffer.from(loaded.source).toString().replace(WRAP, '').replace(FIELD, 'unheardOf') };
  },
});
