import { expect, test } from '@jest/globals';
import { addressesOf, toSlice } from '../../src/operator/state/endpoints.js';

const slice = (
  addressType: string,
  endpoints: Record<string, object | undefined>,
  ports: object[] | null = [{ name: '', port: 8080 }],
) =>
  toSlice({
    metadata: { name: 's' },
    addressType,
    ports,
    endpoints: Object.entries(endpoints).map(([address, conditions]) => ({ addresses: [address], conditions })),
  });
const draining = { ready: false, serving: true, terminating: true };
const v4 = slice('IPv4', { '192.0.2.1': {} });
const v6 = slice('IPv6', { '2001:db8::1': {} });

test.each([
  ['an unknown state is ready', [slice('IPv4', { '192.0.2.1': undefined })], ['192.0.2.1:8080']],
  ['a starting pod gets nothing', [slice('IPv4', { '192.0.2.1': { ready: false, serving: false } })], []],
  [
    'a ready pod in any slice displaces draining ones',
    [slice('IPv4', { '192.0.2.2': draining }), v4],
    ['192.0.2.1:8080'],
  ],
  [
    'only those that still serve are drained to',
    [slice('IPv4', { '192.0.2.2': draining, '192.0.2.3': { ...draining, serving: false } })],
    ['192.0.2.2:8080'],
  ],
  ['an endpoint in two slices counts once', [v4, v4], ['192.0.2.1:8080']],
  [
    'each slice has its own target port',
    [v4, slice('IPv4', { '192.0.2.2': {} }, [{ port: 3000 }])],
    ['192.0.2.1:8080', '192.0.2.2:3000'],
  ],
  ['a dual-stack pod counts once', [v6, v4], ['192.0.2.1:8080']],
  ['the other family serves when the primary has nothing', [v6], ['[2001:db8::1]:8080']],
  [
    'UDP, names and missing ports are ignored',
    [
      slice('IPv4', { a: {} }, [{ port: 53, protocol: 'UDP' }]),
      slice('FQDN', { 'a.test': {} }),
      slice('IPv4', { b: {} }, null),
    ],
    [],
  ],
])('%s', (_, slices, expected) => {
  expect(addressesOf(slices, '')).toEqual(expected);
});

test("a Service's primary family is preferred", () => {
  expect(addressesOf([v4, v6], '', 'IPv6')).toEqual(['[2001:db8::1]:8080']);
});
