import type { FilterHooks } from '../filter.js';
import { headerEditor, type HeaderEdits, identityHeadersOf } from '../header-edits.js';

export function requestHeaders(edits: HeaderEdits): FilterHooks {
  const edit = headerEditor(edits);
  const setsHost = Object.keys({ ...edits.set, ...edits.add }).some((name) => name.toLowerCase() === 'host');
  return {
    identityHeaders: identityHeadersOf(edits),
    request(context) {
      const { upstream } = context;
      if (setsHost) upstream.headers.remove('host');
      edit(context, upstream.headers);
      // The proxy writes Host itself.
      if (setsHost) upstream.host = upstream.headers.get('host') ?? upstream.host;
    },
  };
}
