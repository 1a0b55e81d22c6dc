import type { Case, Step } from './cases.test.js';

const passes = (path: string, expectUpstreamPath?: string, more: Partial<Step> = {}): Step => ({
  path,
  expectStatus: 200,
  expectUpstreamPath,
  ...more,
});
const gets = (expectStatus: number, path: string, more: Partial<Step> = {}): Step => ({
  path,
  expectStatus,
  expectUpstreamCalls: 0,
  ...more,
});
const from = (address: string) => ({ headers: { 'x-forwarded-for': address } });

const ROUTES = `
zuul.routes.a: /a/**=\${UPSTREAM}
zuul.routes.b: /b/**=\${UPSTREAM}
`;
const limited = (settings: string, routes = ROUTES) =>
  `${routes}\nzuul.ratelimit: {enabled: true, key-prefix: gw, ${settings}}`;

/** What cases.json leaves out, and the bugs of Zuul's that must not be copied. */
export const moreCases: Case[] = [
  {
    name: 'the catch-all moves last, even after a suffix pattern',
    zuulConfig:
      'zuul.routes:\n  rest: /**=${UPSTREAM}/rest\n  css: /**/*.css=${UPSTREAM}/css\n  a: /a/**=${UPSTREAM}/a',
    requests: [
      passes('/a/x.css', '/css/a/x.css'),
      passes('/a/x', '/a/x'),
      passes('/x', '/rest/x'),
      passes('/zuul/x', '/rest/x'),
    ],
  },
  {
    name: 'an earlier wide route hides a later exact one',
    zuulConfig: 'zuul.routes:\n  a: /a/**=${UPSTREAM}/wide\n  b: /a/b=${UPSTREAM}/exact',
    requests: [passes('/a/b', '/wide/b'), passes('/zuul/a/b', '/wide/b')],
  },
  {
    name: 'whole segments are stripped by position, and the query is kept',
    zuulConfig:
      'zuul: {prefix: /api, strip-prefix: false}\nzuul.routes:\n  a: /a/**=${UPSTREAM}\n  f: /files*=${UPSTREAM}\n  v: /v?/**=${UPSTREAM}',
    requests: [
      passes('/api/a/x?b=1&a=&b=2', '/api/x?b=1&a=&b=2'),
      passes('/api/files2', '/api/files2'),
      passes('/api/v1/x/y', '/api/x/y'),
      passes('/zuul/api/v2/x', '/api/x'),
    ],
  },
  {
    name: 'the context path comes before the servlet path',
    zuulConfig: limited(
      'default-policy-list: [{limit: 1, type: [url_pattern=/gw/a/**]}]',
      `server.servlet.context-path: /gw${ROUTES}`,
    ),
    requests: [
      passes('/gw/zuul/a/x', '/x', { expectUpstreamHeaders: { 'x-forwarded-prefix': '/gw/a' } }),
      gets(429, '/gw/a/y'),
      gets(404, '/a/x'),
    ],
  },
  {
    name: "a path that is stripped to nothing adds no slash to the URL's own",
    zuulConfig: 'zuul.routes:\n  a: /a/**=${UPSTREAM}/v1/books\n  b: /b/**=${UPSTREAM}/v1/\n  c: /c/**=${UPSTREAM}',
    requests: [
      passes('/a?x=1', '/v1/books?x=1'),
      passes('/a/', '/v1/books/'),
      passes('/zuul/a', '/v1/books'),
      passes('/b', '/v1/'),
      passes('/c', '/'),
    ],
  },
  {
    name: 'a path may be in any script',
    zuulConfig: 'zuul.routes.a: /商品/**=${UPSTREAM}',
    requests: [
      passes('/%E5%95%86%E5%93%81/x', '/x', { expectUpstreamHeaders: { 'x-forwarded-prefix': '/%E5%95%86%E5%93%81' } }),
    ],
  },
  {
    name: 'a variable may have an expression',
    zuulConfig: "zuul.routes.a: {path: '/u/{id:\\d{2}}/**', stripPrefix: false, url: '${UPSTREAM}'}",
    requests: [passes('/u/12/x', '/u/12/x'), passes('/zuul/u/12', '/u/12'), gets(404, '/u/ab/x')],
  },
  {
    name: 'no spelling of a path escapes url or url_pattern',
    zuulConfig: limited('policy-list: {a: [{limit: 1, type: [url]}], b: [{limit: 1, type: [url_pattern=/b/pay]}]}'),
    requests: [
      passes('/a/x', '/x', { expectHeaders: { 'x-ratelimit-limit-gw_a_x': '1' } }),
      ...['/zuul/a/x', '/%61/x', '/a/x;v=1'].map((path) => gets(429, path)),
      passes('/b/pay'),
      ...['/zuul/b/pay', '/b/p%61y', '/b/pay;x'].map((path) => gets(429, path)),
    ],
  },
  {
    name: 'defaults count for each route, and name it in the headers',
    zuulConfig: limited(
      'default-policy-list: [{limit: 1, type: [url=/x, origin]}]',
      `${ROUTES}zuul.routes.My_Route.url: \${UPSTREAM}`,
    ),
    requests: [
      passes('/a/x', '/x', { expectHeaders: { 'x-ratelimit-limit-gw_a_x_x_127.0.0.1': '1' } }),
      passes('/b/x', '/x', { expectHeaders: { 'x-ratelimit-limit-gw_b_x_x_127.0.0.1': '1' } }),
      passes('/My_Route/x', '/x', { expectHeaders: { 'x-ratelimit-limit-gw_my_route_x_x_127.0.0.1': '1' } }),
      gets(429, '/a/x'),
    ],
  },
  {
    name: 'routes with one id share their counters',
    zuulConfig: limited('default-policy-list: [{limit: 1}]', `${ROUTES}zuul.routes.c: {id: a, url: '\${UPSTREAM}'}`),
    requests: [passes('/a/x'), gets(429, '/c/x'), passes('/b/x')],
  },
  {
    name: 'policies of one type have counters of their own, and a refusal spends nothing',
    zuulConfig: limited(
      'response-headers: STANDARD, policy-list.a: [{limit: 1, type: [http_method=post]}, {limit: 9}, {limit: 3}]',
    ),
    requests: [
      passes('/a/x', '/x', { method: 'POST' }),
      gets(429, '/a/x', { method: 'POST' }),
      passes('/a/x', '/x', { expectHeaders: { 'x-ratelimit-limit': '3', 'x-ratelimit-remaining': '1' } }),
    ],
  },
  {
    name: 'break-on-match skips later policies, and a /32 matches its address',
    zuulConfig: limited(
      'behind-proxy: true, policy-list.a: [{limit: 2, break-on-match: true, type: [{type: origin, matcher: 192.0.2.1/32}]}, {limit: 0}]',
    ),
    requests: [
      passes('/a/x', '/x', from('192.0.2.1')),
      gets(429, '/a/x', from('192.0.2.1, 192.0.2.2')),
      passes('/a/x', '/x', from('192.0.2.1')),
    ],
  },
  {
    name: 'without behind-proxy the forwarded address is not believed',
    zuulConfig: limited('deny-request: {origins: 192.0.2.1}, policy-list.a: [{limit: 1, type: origin}]'),
    requests: [passes('/a/x', '/x', from('192.0.2.1')), gets(429, '/a/x', from('192.0.2.2'))],
  },
  {
    name: 'deny-request has a status of its own',
    zuulConfig: limited(
      'behind-proxy: true, deny-request: {origins: [192.0.2.0/24, host.example], response-status-code: 404}',
    ),
    requests: [gets(404, '/a/x', from('192.0.2.255')), passes('/a/x')],
  },
  {
    name: 'an empty header skips an http_header policy',
    zuulConfig: limited('policy-list.a: [{limit: 0, type: [http_header=X-Key]}]'),
    requests: [passes('/a/x', '/x', { headers: { 'x-key': '' } }), gets(429, '/a/x', { headers: { 'x-key': 'k' } })],
  },
  {
    name: 'add-proxy-headers false adds nothing, and Server is never copied',
    zuulConfig: `${ROUTES}zuul.add-proxy-headers: false`,
    requests: [
      passes('/a/x', '/x', {
        ...from('192.0.2.1'),
        upstream: { headers: { server: 'Jetty' } },
        expectHeaders: { server: null },
        expectUpstreamHeaders: { 'x-forwarded-for': '192.0.2.1', 'x-forwarded-prefix': null },
      }),
    ],
  },
  {
    name: 'forward: limits the application itself',
    zuulConfig: limited('policy-list.own: [{limit: 1}]', "zuul.routes.own: {path: /own/**, url: 'forward:/inner/'}"),
    requests: [
      passes('/own/x', '/inner/x', {
        headers: { cookie: 's=1' },
        expectUpstreamHeaders: { cookie: 's=1', 'x-forwarded-for': null },
      }),
      gets(429, '/own/y'),
      passes('/other', '/other'),
    ],
  },
];
