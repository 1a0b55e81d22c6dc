import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { scratchFolder } from '../support/processes.js';
import { runSluice } from '../support/sluice.js';

const plan = {
  ports: [
    { port: 8080, listen: 15100 },
    { port: 80, listen: 15101 },
  ],
  checks: {},
  drain: { path: '/', minMs: 0, maxMs: 0 },
};
const RULES = [
  '*nat',
  ':SLUICE_INBOUND - [0:0]',
  '-A SLUICE_INBOUND -p tcp --dport 8080 -j REDIRECT --to-ports 15100',
  '-A SLUICE_INBOUND -p tcp --dport 80 -j REDIRECT --to-ports 15101',
];
const JUMP = '-A PREROUTING -p tcp -j SLUICE_INBOUND';

/** Stands in for kernels that support only the `working` programs. The real ones need root: `make e2e` runs them. */
async function capture(working: string[], addresses: string, hasJump = false) {
  const folder = scratchFolder();
  const log = join(folder.path, 'log');
  writeFileSync(log, '');
  const script = (name: string, body: string) =>
    writeFileSync(join(folder.path, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  for (const name of ['iptables-nft', 'iptables-legacy', 'ip6tables-nft', 'ip6tables-legacy']) {
    const record = `echo "${name} $*" >>${log}; while read -r line; do echo "$line" >>${log}; done`;
    script(name, `exit ${hasJump && working.includes(name) ? 0 : 1}`);
    script(`${name}-restore`, working.includes(name) ? record : 'echo "no nat table" >&2; exit 1');
  }
  const result = await runSluice(['capture'], {
    env: { PATH: folder.path, SLUICE_PLAN: JSON.stringify(plan), SLUICE_POD_IPS: addresses },
  });
  const calls = readFileSync(log, 'utf8').split('\n').filter(Boolean);
  folder.remove();
  return { ...result, calls };
}

test('each family uses the first backend that works', async () => {
  const { code, calls } = await capture(
    ['iptables-nft', 'iptables-legacy', 'ip6tables-legacy'],
    '192.0.2.1,2001:db8::1',
  );
  expect(calls).toEqual(
    ['iptables-nft', 'ip6tables-legacy'].flatMap((name) => [`${name} --noflush`, ...RULES, JUMP, 'COMMIT']),
  );
  expect(code).toBe(0);
});

test('a second run adds no second jump, and a family that the pod lacks may fail', async () => {
  expect(await capture(['iptables-nft'], '192.0.2.1', true)).toMatchObject({
    code: 0,
    calls: ['iptables-nft --noflush', ...RULES, 'COMMIT'],
  });
});

test('the pod does not start with one of its addresses uncaptured', async () => {
  const { code, stderr } = await capture(['iptables-nft'], '192.0.2.1,2001:db8::1');
  expect(stderr).toContain('cannot redirect IPv6 to the sidecar:\nip6tables-nft-restore: no nat table');
  expect(code).toBe(1);
});
