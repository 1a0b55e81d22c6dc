import { readdir, stat } from 'node:fs/promises';
import { extname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { errorMessage } from '../telemetry/logger.js';
import { describeThrown } from './chain.js';
import type { Hooks, Plugin } from './plugin.js';

/** By name: a module, or why it cannot be used. */
export type Plugins = ReadonlyMap<string, Plugin | Error>;

const EXTENSIONS = ['.js', '.mjs'];
const HOOKS: readonly string[] = ['authenticate', 'key', 'request', 'forward', 'response', 'error', 'finish'];
const LOAD_TIMEOUT_MS = 30_000;

async function importPlugin(file: string): Promise<Plugin> {
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`it took more than ${LOAD_TIMEOUT_MS / 1000} s`)), LOAD_TIMEOUT_MS);
  });
  try {
    const loading = import(pathToFileURL(file).href) as Promise<Partial<Plugin> & { default?: Partial<Plugin> }>;
    const module = await Promise.race([loading, timeout]);
    const plugin = [module, module.default].find((exported) => typeof exported?.create === 'function');
    if (!plugin) throw new Error('it exports no function named create');
    return plugin as Plugin;
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Imports every module in `folder`. Only a folder that cannot be read throws: a bad module breaks just the Routes
 * that name it. A mounted ConfigMap shows its files as symbolic links into a hidden `..data`.
 */
export async function loadPlugins(folder: string | undefined): Promise<Plugins> {
  const plugins = new Map<string, Plugin | Error>();
  if (folder === undefined) return plugins;
  const files = await readdir(folder).catch((error: unknown) => {
    throw new Error(`cannot read the plug-in folder: ${errorMessage(error)}`, { cause: error });
  });
  for (const file of files.sort()) {
    const extension = extname(file);
    if (file.startsWith('.') || !EXTENSIONS.includes(extension)) continue;
    const name = file.slice(0, -extension.length);
    const path = resolve(join(folder, file));
    try {
      if (!(await stat(path)).isFile()) continue;
      if (plugins.has(name)) throw new Error(`there is also a ${name}.js`);
      plugins.set(name, await importPlugin(path));
    } catch (error) {
      plugins.set(name, new Error(`${file} cannot be loaded: ${describeThrown(error)}`));
    }
  }
  return plugins;
}

/** Anything doubtful is refused: a misspelt or late `authenticate` would otherwise leave its Route open. */
function checkedHooks(created: unknown): Hooks {
  if (created instanceof Promise) {
    created.catch(() => undefined);
    throw new Error('create must return its hooks, not a promise');
  }
  if (typeof created !== 'object' || created === null) throw new Error('create must return an object of hooks');
  for (const [name, value] of Object.entries(created)) {
    if (typeof value === 'function' && !HOOKS.includes(name))
      throw new Error(`${name} is not one of the hooks ${HOOKS.join(', ')}`);
  }
  const hooks: Record<string, unknown> = {};
  for (const name of HOOKS) {
    const hook = (created as Record<string, unknown>)[name];
    if (typeof hook === 'function') hooks[name] = hook.bind(created);
    else if (hook !== undefined) throw new Error(`the hook ${name} must be a function`);
  }
  return hooks;
}

/** The `plugin` filter. */
export function createPlugin(plugins: Plugins, name: string, config: Readonly<Record<string, unknown>> = {}): Hooks {
  const plugin = plugins.get(name);
  if (plugin === undefined) throw new Error(`there is no ${name}.js or ${name}.mjs in the plug-in folder`);
  if (plugin instanceof Error) throw plugin;
  // A copy, because table entries never change.
  return checkedHooks(plugin.create(structuredClone(config)));
}
