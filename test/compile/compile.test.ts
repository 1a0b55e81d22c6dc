import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { parse, stringify } from 'yaml';
import { formatIssue } from '../../src/api/issues.js';
import { API_VERSION, resourceId } from '../../src/api/resources.js';
import { compile } from '../../src/compile/compile.js';
import { diagnose } from '../../src/compile/diagnose.js';
import { Router } from '../../src/table/router.js';
import { tableSchema } from '../../src/table/table.js';
import { policy, route, secret } from '../support/sluice.js';
import { requestOf, resourcesOf } from '../support/tables.js';

const golden = new URL('golden/', import.meta.url);
const installationWith = (gateways = {}) => ({ namespace: 'sluice-system', gateways, clientIP: {} });

// UPDATE_GOLDEN=1 rewrites the expectations.
test.each(readdirSync(golden).filter((name) => name.endsWith('.in.yaml')))('%s', (name) => {
  const input = parse(readFileSync(new URL(name, golden), 'utf8'));
  const typed = (list, apiVersion, kind) => (list ?? []).map((item) => ({ apiVersion, kind, ...item }));
  const resources = resourcesOf([
    ...typed(input.routes, API_VERSION, 'Route'),
    ...typed(input.policies, API_VERSION, 'RateLimitPolicy'),
    ...typed(input.secrets, 'v1', 'Secret'),
    ...typed(input.services, 'v1', 'Service'),
  ]);
  const installation = installationWith(input.gateways);
  const tables = Object.entries(input.proxies).map(([label, proxy]) => [
    label,
    compile(resources, { ...proxy, installation }),
  ]);
  const diagnostics = [...resources.routes, ...resources.policies].flatMap((resource) =>
    diagnose(resource, resources, installation).map(
      (found) =>
        `${resource.kind} ${resourceId(resource.metadata)} ${found.condition} ${found.reason} ${formatIssue(found)}`,
    ),
  );
  const actual = { diagnostics, tables: Object.fromEntries(tables) };
  const output = new URL(name.replace('.in.', '.out.'), golden);
  if (process.env.UPDATE_GOLDEN)
    writeFileSync(output, stringify(actual, { aliasDuplicateObjects: false, lineWidth: 0 }));
  expect(actual).toEqual(parse(readFileSync(output, 'utf8')));
  for (const [, table] of tables) expect(tableSchema.parse(JSON.parse(JSON.stringify(table)))).toEqual(table);
});

test('an entry is the same object until something that it was made from changes', () => {
  const proxy = { kind: 'sidecar', namespace: 'default', labels: {}, installation: installationWith() };
  const before = resourcesOf([
    route('plain', {}),
    route('keyed', { filters: [{ apiKey: { secretRef: { name: 's' } } }] }),
    secret('s', { a: '1' }),
  ]);
  const first = compile(before, proxy);
  const second = compile({ ...before, secrets: resourcesOf([secret('s', { a: '2' })]).secrets }, proxy);
  expect(second.routes.map((entry, index) => entry === first.routes[index])).toEqual([true, false]);
  expect(second.routes[1].secrets).toEqual({ s: { a: btoa('2') } });
});

const needsUser = { require: { anyOf: [{ users: ['ann'] }] } };
const byUser = policy('p', { rules: [{ name: 'r', per: ['user'], limits: [{ concurrent: 1 }] }] });
const denying = (...whens) =>
  policy('p', { rules: whens.map((when, index) => ({ name: `r${index}`, action: 'Deny', when })) });

test.each([
  [[route('r', { filters: [needsUser] })], ['NoIdentity']],
  [[route('r', { filters: [needsUser, { jwt: { jwksUrl: 'https://id.test' } }] })], []],
  [[route('r', { filters: [{ respond: {} }, { require: { anyOf: [{ methods: ['GET'] }] } }] })], ['Unused']],
  [[byUser, route('r', { filters: [{ externalAuth: { url: 'http://auth.test' } }] })], ['NoIdentity']],
  [[byUser, route('r', { filters: [{ externalAuth: { url: 'http://auth.test', userHeader: 'X-User' } }] })], []],
  [[route('r', { matches: [{ pathRegex: 'api/.*' }, { pathRegex: 'x?/a' }, { pathRegex: '.*' }] })], ['NeverMatches']],
  [
    [denying([{ path: '/a/**' }], [{ path: '/a' }], [{ path: '/a/*/b' }], [{ path: '/ab' }])],
    ['NeverMatches', 'NeverMatches'],
  ],
  [[denying(...Array.from({ length: 1000 }, (_, n) => [{ path: `/x${n}` }, { pathRegex: `/y${n}/[a-z]+` }]))], []],
])('warnings %#', (manifests, reasons) => {
  const resources = resourcesOf(manifests);
  const found = [...resources.routes, ...resources.policies].flatMap((resource) =>
    diagnose(resource, resources, undefined),
  );
  expect(found.map(({ reason }) => reason)).toEqual(reasons);
});

test.each([
  [undefined, []],
  ['/shop', []],
  ['/shop/api/', []],
  ['/shop/api/v1', []],
  ['/shop/ap', ['PathNotAllowed']],
  ['/shop/apis', ['PathNotAllowed']],
  ['/services', ['PathNotAllowed']],
])("discovery under %s is refused only if the namespace's paths leave it nothing", (prefix, reasons) => {
  const installation = installationWith({ edge: { default: { pathPrefixes: ['/shop/api'] } } });
  const resources = resourcesOf([route('all', { gateway: 'edge', discovery: prefix ? { prefix } : {} })]);
  expect(diagnose(resources.routes[0], resources, installation).map(({ reason }) => reason)).toEqual(reasons);
});

test("a Route that names no host or path gets only its namespace's share of a gateway", () => {
  const installation = installationWith({ edge: { default: { hosts: ['shop.test'], pathPrefixes: ['/shop'] } } });
  const resources = resourcesOf([route('greedy', { gateway: 'edge', priority: 99, filters: [{ respond: {} }] })]);
  const router = new Router(compile(resources, { kind: 'gateway', name: 'edge', installation }));
  const takes = ([host, path]) => router.find(requestOf(path, { host })) !== undefined;
  expect(
    [
      ['shop.test', '/shop/a'],
      ['shop.test', '/shopping'],
      ['blog.test', '/shop/a'],
    ].map(takes),
  ).toEqual([true, false, false]);
});
