import type { Route, Service } from '../api/resources.js';
import { compilePath } from '../table/path-pattern.js';
import type { TableRoute } from '../table/table.js';
import { Memo } from './context.js';
import { serviceBackend } from './references.js';
import { selects } from './selector.js';

const discovered = new WeakMap<TableRoute, Memo<Service, TableRoute>>();

export function discoveryPrefix(route: Route): string {
  return (route.spec.discovery?.prefix ?? '').replace(/\/+$/, '');
}

/** One copy of `template` for each Service that the Route discovers. */
export function discoverRoutes(route: Route, template: TableRoute, services: readonly Service[]): TableRoute[] {
  const { selector, ignore = [] } = route.spec.discovery ?? {};
  const ignored = ignore.map((pattern) => compilePath({ path: `/${pattern}`, ignoreCase: true }));
  const memo = discovered.get(template) ?? new Memo<Service, TableRoute>();
  discovered.set(template, memo);

  return services.flatMap((service) => {
    const { namespace, name, labels } = service.metadata;
    const isApiServer = namespace === 'default' && name === 'kubernetes';
    const port = httpPort(service);
    if (namespace !== route.metadata.namespace || isApiServer || port === undefined) return [];
    if (!selects(selector, labels) || ignored.some((matches) => matches(`/${name}`))) return [];
    return memo.get(service, [], () => {
      const prefix = `${discoveryPrefix(route)}/${name}`;
      return {
        ...template,
        id: `${template.id}/${name}`,
        matches: [{ path: `${prefix}/**` }],
        filters: [{ rewrite: { stripPrefix: prefix } }, ...(template.filters ?? [])],
        forwardedHeaders: { enabled: true, prefix, ...template.forwardedHeaders },
        backends: [serviceBackend(service, port, 1)],
      };
    });
  });
}

function httpPort({ ports }: Service): number | undefined {
  const named = ports.find(({ name = '' }) => /^(http(-.*)?|web)$/.test(name));
  return (named ?? ports.find(({ port }) => port === 80) ?? ports[0])?.port;
}
