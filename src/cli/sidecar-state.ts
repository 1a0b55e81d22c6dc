import { isDeepStrictEqual } from 'node:util';
import type { Assignment } from '../control/assignment.js';
import type { InjectedPod } from '../control/environment.js';
import type { Problem } from '../control/messages.js';
import { keepOwnServicesLocal } from '../control/own-service.js';
import { readSaved, savePlugins, Saver } from '../control/saved.js';
import { errorMessage } from '../telemetry/logger.js';
import type { Runtime } from './runtime.js';

/** Puts the operator's assignments into effect, and keeps the latest for a restart. */
export class SidecarState {
  private readonly saver: Saver;
  private readonly localise: ReturnType<typeof keepOwnServicesLocal> | undefined;
  private table: Assignment['table'] | undefined;
  private endpoints: Assignment['endpoints'] = {};
  private holders: Assignment['holders'] = {};
  private plugins: Assignment['plugins'] = {};
  private problems: readonly Problem[] = [];

  /** A proxy that has a plug-in folder of its own takes no plug-ins from the operator. */
  constructor(
    private readonly runtime: Runtime,
    private readonly folder: string,
    private readonly hasOwnPlugins: boolean,
    pod: InjectedPod | undefined,
  ) {
    this.localise = pod && keepOwnServicesLocal(pod);
    this.saver = new Saver(folder, runtime.logger);
  }

  /** Serves what the container served before it restarted, if there is any. */
  async restore(): Promise<Assignment | undefined> {
    try {
      const saved = await readSaved(this.folder);
      if (!saved) return undefined;
      await this.apply(saved);
      this.runtime.logger.info({}, 'serving the saved table');
      return saved;
    } catch (error) {
      this.runtime.logger.warn({ error: errorMessage(error) }, 'cannot use the saved table: waiting for the operator');
      return undefined;
    }
  }

  async apply(assignment: Assignment): Promise<readonly Problem[]> {
    const { table, endpoints, holders, store, plugins = {} } = assignment;
    const { proxy } = this.runtime;
    await this.runtime.setStore(store);
    if (!this.hasOwnPlugins && !isDeepStrictEqual(plugins, this.plugins)) {
      await this.runtime.setPlugins(await savePlugins(plugins, this.folder));
      this.plugins = plugins;
      this.table = undefined;
    }
    if (holders !== this.holders) proxy.setHolders((this.holders = holders));
    // With no pause between these two, no request meets a table without its backends.
    if (endpoints !== this.endpoints) proxy.setEndpoints(this.localise?.(endpoints) ?? endpoints);
    this.endpoints = endpoints;
    if (table !== this.table) this.problems = proxy.setTable(table);
    this.table = table;
    this.saver.save(assignment);
    return this.problems;
  }

  flush(): Promise<void> {
    return this.saver.flush();
  }
}
