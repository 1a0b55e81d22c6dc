import { X509Certificate } from 'node:crypto';
import { expect, test } from '@jest/globals';
import {
  expiresAtMs,
  renewCertificates,
  trustBundle,
  type Certificates,
} from '../../src/operator/credentials/certificates.js';

const DAY_MS = 86_400_000;
const START_MS = Date.parse('2030-01-01T00:00:00Z');
const HOSTS = ['sluice.sluice-system.svc', '127.0.0.1'];
const onDay = (stored: Partial<Certificates>, day: number, hosts = HOSTS) =>
  renewCertificates(stored, hosts, START_MS + day * DAY_MS);

function vouches(reader: Certificates, { serving }: Certificates): boolean {
  const authorities = trustBundle(reader).split(/(?=-----BEGIN)/);
  return authorities.some((pem) => new X509Certificate(serving.cert).verify(new X509Certificate(pem).publicKey));
}

test('keeps everything until two thirds of the serving certificate have passed', async () => {
  const first = await onDay({}, 0);
  expect(await onDay(first, 59)).toEqual(first);
  const later = await onDay(first, 61);
  expect(later.authority).toEqual(first.authority);
  expect(later.serving).not.toEqual(first.serving);
});

test('through two changes of CA, a bundle or a replica that lags by a step still works', async () => {
  let before = await onDay({}, 0);
  const authorities = new Set<string>();
  for (let day = 200; day < 20 * 365; day += 200) {
    const after = await onDay(before, day);
    expect([vouches(before, after), vouches(after, before), vouches(after, after)]).toEqual([true, true, true]);
    expect(expiresAtMs(after.authority.cert)).toBeGreaterThan(expiresAtMs(after.serving.cert));
    expect(await onDay(after, day)).toEqual(after);
    authorities.add(after.authority.cert);
    before = after;
  }
  expect(authorities.size).toBe(3);
});

test('starts afresh when everything has expired', async () => {
  const first = await onDay({}, 0);
  const later = await onDay(first, 4000);
  expect(trustBundle(later)).not.toContain(first.authority.cert);
  expect(vouches(later, later)).toBe(true);
});

test('replaces only what is damaged, mismatched or wrongly named', async () => {
  const [good, other] = [await onDay({}, 0), await onDay({}, 0)];
  for (const serving of [{ cert: 'junk', key: '' }, { ...good.serving, key: other.serving.key }, other.serving]) {
    const mended = await onDay({ ...good, serving, previous: 'junk' }, 1);
    expect(trustBundle(mended)).toBe(good.authority.cert);
    expect(mended.serving).not.toEqual(serving);
    expect(vouches(good, mended)).toBe(true);
  }
  expect(new X509Certificate((await onDay(good, 1, ['renamed.svc'])).serving.cert).subjectAltName).toBe(
    'DNS:renamed.svc',
  );
});
