import { parseAddress } from '../../table/address.js';
import { ClientIPResolver } from '../../table/client-ip.js';
import { explain, type Explanation } from '../../table/explain.js';
import { parseTarget } from '../../table/path.js';
import { ANONYMOUS, RequestFacts, type Identity } from '../../table/request.js';
import type { Table } from '../../table/table.js';
import { InputError } from '../errors.js';
import type { ExplainQuestion } from './question.js';

export function answerExplain(question: ExplainQuestion, table: Table): Explanation {
  const { method, authority, headers, trustedProxies } = question;
  const target = parseTarget(question.target);
  if ('problem' in target) throw new InputError(`the proxy answers 400 to this URL: ${target.problem}`);
  const peer = parseAddress(question.peer);
  if (!peer) throw new InputError(`--client-ip: "${question.peer}" is not an IP address`);
  const clientIP = new ClientIPResolver(table.clientIP).overriddenBy({ trustedProxies });
  const request = new RequestFacts(method, authority, target, headers, peer, clientIP);
  return explain(table, request, clientIP, (route) => {
    const jwt = route?.filters?.find((filter) => filter.jwt)?.jwt;
    return identityOf(question, jwt?.userClaim ?? 'sub', jwt?.rolesClaim ?? 'roles');
  });
}

/** Claims give the user and roles as they would in a token. A repeated claim is a list. */
function identityOf({ user, roles, claims }: ExplainQuestion, userClaim: string, rolesClaim: string): Identity | undefined {
  if (user === undefined && roles.length === 0 && claims.length === 0) return undefined;
  const valuesOf = (name: string): string[] => claims.filter(([each]) => each === name).map(([, value]) => value);
  return {
    user: user ?? valuesOf(userClaim)[0] ?? ANONYMOUS,
    roles: [...roles, ...valuesOf(rolesClaim)],
    claims: Object.fromEntries(claims.map(([name, value]) => [name, valuesOf(name).length > 1 ? valuesOf(name) : value])),
  };
}
