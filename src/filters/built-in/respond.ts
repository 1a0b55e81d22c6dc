import type { FilterConfig } from '../../api/filters.js';
import type { FilterHooks } from '../filter.js';

export function respond(reply: FilterConfig<'respond'>): FilterHooks {
  return { request: () => reply };
}
