import type { FilterConfig } from '../../api/filters.js';
import type { FilterHooks, Setting } from '../filter.js';

export function mirror({ percent }: FilterConfig<'mirror'>, { route, index }: Setting): FilterHooks {
  const earlier = route.filters?.slice(0, index).filter((filter) => filter.mirror).length ?? 0;
  const backend = route.mirrors?.[earlier];
  // A mirror that leads nowhere must not fail the real request.
  if (!backend) return {};
  return {
    request(context) {
      if (Math.random() * 100 < percent) (context.mirrors ??= []).push(backend);
    },
  };
}
