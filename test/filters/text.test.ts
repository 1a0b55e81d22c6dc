import { validateHeaderValue } from 'node:http';
import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { FlatHeaderList } from '../../src/filters/header-list.js';
import { mapLocation } from '../../src/filters/location.js';
import { localPath, pathEdit } from '../../src/filters/path-edit.js';
import { quieted } from '../../src/filters/quiet-log.js';
import { compilePath } from '../../src/table/path-pattern.js';
import { parseTarget } from '../../src/table/path.js';
import { silentLogger } from '../../src/telemetry/logger.js';
import { contextOf, entry } from './support.js';

const seeded = { seed: 4, numRuns: 500 };
const route = entry('test', []);
const pieces = fc.constantFrom(
  'a',
  '.',
  '..',
  '/',
  '%2F',
  '%2e',
  '%252F',
  '\\',
  '%5C',
  ';',
  '%3B',
  '%3F',
  '%23',
  '%0A',
  '%C3%A9',
  '%20',
);
const awkward = fc.array(pieces, { maxLength: 7 }).map((list) => list.join(''));

describe('header lists', () => {
  test('names ignore case, and repeats keep their order', () => {
    const headers = new FlatHeaderList(['Accept', 'a', 'X-A', '1', 'x-a', '2']);
    expect([headers.get('X-a'), headers.getAll('x-A'), headers.get('x-b')]).toEqual(['1, 2', ['1', '2'], undefined]);
    headers.set('X-A', '3');
    headers.add('accept', 'b');
    expect(headers.flat).toEqual(['Accept', 'a', 'X-A', '3', 'accept', 'b']);
  });

  test('any text can be sent, and printable text reads back the same', () => {
    const anyUnit = fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code));
    fc.assert(
      fc.property(
        fc.string({ unit: fc.oneof(anyUnit, fc.constantFrom('\r', '\n', '\0', '\x7f')) }),
        fc.string({ unit: 'grapheme' }),
        (any, printable) => {
          const headers = new FlatHeaderList([]);
          headers.set('A', any);
          headers.set('B', printable);
          validateHeaderValue('A', headers.flat[1]!);
          expect(headers.get('b')).toBe(printable);
        },
      ),
      seeded,
    );
  });

  test.each(['', 'a b', 'a:b', 'é', 'a\r\nb', 'Content-Length', 'transfer-encoding'])('%j cannot be set', (name) => {
    expect(() => new FlatHeaderList([]).set(name, '1')).toThrow(TypeError);
  });
});

describe('path edits', () => {
  test.each([
    [{ stripPrefix: '/api' }, '/api/users/', '/users/'],
    [{ stripPrefix: '/api/' }, '/api', '/'],
    [{ stripPrefix: '/api' }, '/apiary', '/apiary'],
    [{ stripPrefix: '/api' }, '/x/api/y', '/x/api/y'],
    [{ stripPrefix: '/api' }, '/api/api/a%2fb;v=1', '/api/a%2fb;v=1'],
    [{ stripPrefix: '/api/v1' }, '/api', '/api'],
    [{ stripPrefix: '/api/v1' }, '/api;s=1/;t/v1/x', '/x'],
    [{ stripPrefix: '/api' }, '/api%2Fx', undefined],
    [{ stripPrefix: '/api' }, '/api%3Bx%2Fy/admin%2Fz', undefined],
    [{ stripPrefix: '/api' }, '/api;x/a;.secret', undefined],
    [{ stripPrefix: '/api' }, '/apiary%2Fx', '/apiary%2Fx'],
    [{ stripPrefix: '/café' }, '/caf%c3%a9/x', '/x'],
    [{ stripPrefix: '/', addPrefix: '/' }, '/x', '/x'],
    [{ stripPrefix: '/api', addPrefix: '/v2' }, '/api', '/v2'],
    [{ stripPrefix: '/api', addPrefix: '/v2/' }, '/api/x', '/v2/x'],
    [{ addPrefix: '/né/100%' }, '/x', '/n%C3%A9/100%25/x'],
    [{ path: '/fixed' }, '/x', '/fixed'],
  ])('%j turns %s into %s', (fields, path, expected) => {
    expect(pathEdit(fields, route)!(contextOf(path))).toBe(expected);
  });

  test('a prefix ignores case when the match does', () => {
    const edit = pathEdit({ stripPrefix: '/api' }, { ...route, matches: [{ path: '/api/**', ignoreCase: true }] })!;
    expect(edit(contextOf('/API/X'))).toBe('/X');
  });

  function fill(template: string, match: object, path: string) {
    const target = parseTarget(path);
    const params = 'problem' in target ? undefined : target.readings.map(compilePath(match)).find(Boolean);
    return params ? pathEdit({ path: template }, route)!(contextOf(path, {}, params)) : 'no match';
  }

  test.each([
    [{ path: '/u/{id}' }, '/u/a%2Fb', '/to/a%2Fb'],
    [{ path: '/a/b/{id}' }, '/a/b/a%2Fb', '/to/a%2Fb'],
    [{ path: '/u/{id}' }, '/u/a%3Fb%23c%20%C3%A9@x', '/to/a%3Fb%23c%20%C3%A9@x'],
    [{ path: '/u/{id}.json' }, '/u/...json', undefined],
    [{ path: '/u/v{id}' }, '/u/v..%2Fx', undefined],
    [{ pathRegex: '/u/(?P<id>.*)' }, '/u/a/b/', '/to/a/b/'],
    [{ pathRegex: '/u/(?P<id>.*)' }, '/u/a/b%2Fc/d', '/to/a/b%2Fc/d'],
    [{ pathRegex: '/u(?P<id>/.*)?' }, '/u/a', '/to/a'],
    [{ pathRegex: '/u(?P<id>/.*)?' }, '/u', '/to/'],
  ])('a capture of %j in %s gives %s', (match, path, expected) => {
    expect(fill('/to/{id}', match, path)).toBe(expected);
  });

  test('a capture never leaves its folder, and one segment stays one', () => {
    fc.assert(
      fc.property(awkward, (text) => {
        const one = fill('/to/{id}/end', { path: '/u/v{id}' }, `/u/v${text}`);
        if (one !== undefined && one !== 'no match') expect(one).toMatch(/^\/to\/[^/?#;\\]+\/end$/);
        const many = fill('/to/{id}', { pathRegex: '/u/v(?P<id>.*)' }, `/u/v${text}`);
        if (many === undefined || many === 'no match') return;
        expect(new URL(many, 'http://backend').pathname).toMatch(/^\/to\//);
        expect(parseTarget(many)).not.toHaveProperty('problem');
      }),
      seeded,
    );
  });

  test('a browser never reads a local path as another host', () => {
    fc.assert(
      fc.property(awkward, (text) => new URL(localPath(`/${text}`), 'https://example.com').host === 'example.com'),
      seeded,
    );
  });
});

test.each([
  ['http://10.0.0.7:8080/base/v1/login?next=/base/v1#top', 'http://example.com/shop/login?next=/base/v1#top'],
  ['/base/v1', '/shop'],
  ['/base/v10', '/base/v10'],
  ['//10.0.0.7:8080/base/v1/x', 'http://example.com/shop/x'],
  ['https://example.com/base/v1/x', 'https://example.com/shop/x'],
  ['https://id.example.com/base/v1/x', 'https://id.example.com/base/v1/x'],
  ['http://10.0.0.7:9090/base/v1/x', 'http://10.0.0.7:9090/base/v1/x'],
  ['next', 'next'],
  ['app://open/base/v1', 'app://open/base/v1'],
  ['http://[bad/x', 'http://[bad/x'],
])('the location %s becomes %s', (location, expected) => {
  const context = contextOf('/shop/cart');
  context.upstream.path = '/v1/cart';
  const backends = [{ kind: 'url', url: 'http://10.0.0.7:8080/base', weight: 1 } as const];
  expect(mapLocation(location, context, 'http://10.0.0.7:8080', backends)).toBe(expected);
});

test('a fault that repeats is logged a few times a second, with a count of the rest', () => {
  const lines: object[] = [];
  let nowMs = 0;
  const logger = quieted({ ...silentLogger, error: (fields) => lines.push(fields) }, () => nowMs);
  for (let count = 0; count < 25; count++) logger.error({}, 'failed');
  nowMs = 1000;
  logger.error({}, 'failed');
  expect(lines).toEqual([...Array(10).fill({}), { linesDropped: 15 }]);
});
