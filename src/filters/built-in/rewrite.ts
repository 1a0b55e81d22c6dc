import type { FilterConfig } from '../../api/filters.js';
import type { FilterHooks, Setting } from '../filter.js';
import { mapLocation } from '../location.js';
import { pathEdit, unsafePath } from '../path-edit.js';
import type { Context } from '../plugin.js';

/** Where the latest attempt went. */
const origins = new WeakMap<Context, string>();

export function rewrite(config: FilterConfig<'rewrite'>, { route }: Setting): FilterHooks {
  const edit = pathEdit(config, route);
  const hooks: FilterHooks = {
    request(context) {
      if (config.host !== undefined) context.upstream.host = config.host;
      if (!edit) return undefined;
      const path = edit(context);
      if (path === undefined) return unsafePath(context);
      context.upstream.path = path;
      return undefined;
    },
  };
  if (!config.location) return hooks;
  return {
    ...hooks,
    forward(context, attempt) {
      origins.set(context, attempt.origin);
    },
    response(context, { fromBackend, headers }) {
      const origin = origins.get(context);
      // One mapping undoes all of the Route's rewrites, so a second filter must find nothing to do.
      origins.delete(context);
      const location = headers.get('location');
      if (!fromBackend || origin === undefined || location === undefined) return;
      const mapped = mapLocation(location, context, origin, route.backends);
      if (mapped !== location) headers.set('Location', mapped);
    },
  };
}
