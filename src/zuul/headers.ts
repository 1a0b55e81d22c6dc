import { headerName } from '../api/fields.js';
import type { RouteSpecInput } from '../api/route.js';
import type { Settings } from './settings.js';

const SENSITIVE = ['Cookie', 'Set-Cookie', 'Authorization'];
/** Zuul wrote these itself, so listing one changed nothing. Removing one here would change how a body is sent. */
const FRAMING = /^(host|connection|content-length|transfer-encoding)$/i;
const NEVER_RETURNED = ['Server', 'X-Application-Context'];

function headerList(setting: Settings): string[] | undefined {
  return setting.list()?.filter((name) => {
    const valid = !name.includes('*') && headerName.safeParse(name).success;
    if (!valid)
      setting.note('mistake', `"${name}" names no header, so it removes nothing; the list takes no wildcards`);
    return valid && !FRAMING.test(name);
  });
}

function distinct(names: readonly string[]): string[] {
  return [...new Map(names.map((name) => [name.toLowerCase(), name])).values()];
}

/** Removes the sensitive and ignored headers, in both directions. */
export function headerFilters(zuul: Settings, route: Settings | undefined): NonNullable<RouteSpecInput['filters']> {
  const general = headerList(zuul.at('sensitive-headers')) ?? SENSITIVE;
  const custom = route?.at('custom-sensitive-headers').boolean() ? [] : undefined;
  const own = route && headerList(route.at('sensitive-headers'));
  const remove = distinct([...(own ?? custom ?? general), ...(headerList(zuul.at('ignored-headers')) ?? [])]);
  const fromResponse = { responseHeaders: { remove: distinct([...remove, ...NEVER_RETURNED]) } };
  return remove.length > 0 ? [{ requestHeaders: { remove } }, fromResponse] : [fromResponse];
}
