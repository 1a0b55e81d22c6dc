import pg from 'pg';
import { encodeState } from '../../algorithms/state.js';
import type { Write } from '../../algorithms/step.js';

const TABLE = 'sluice_counters_v1';
const NOW_MS = 'floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint';

/** The bytes of "sluice": any number would do, so long as every proxy takes the same. */
const SETUP_LOCK = 0x73_6c_75_69_63_65;

export const PAGE_ROWS = 1000;

const { escapeIdentifier, escapeLiteral } = pg;

function textArray(texts: readonly string[]): string {
  return `ARRAY[${texts.map(escapeLiteral).join(',')}]::text[]`;
}

/**
 * All the SQL. Values are escaped literals and not parameters, because only a query without parameters can hold
 * several statements, and that is what keeps a transaction to two round trips.
 */
export class Statements {
  private readonly table: string;

  constructor(schema: string | undefined) {
    this.table = schema === undefined ? TABLE : `${escapeIdentifier(schema)}.${TABLE}`;
  }

  findTable(): string {
    return `SELECT 1 WHERE to_regclass(${escapeLiteral(this.table)}) IS NOT NULL`;
  }

  /**
   * Without the lock, `IF NOT EXISTS` fails when two run at once. Expiry has no index, and pages keep room to spare,
   * so that a counter is rewritten within its page and never touches an index.
   */
  createTable(): string {
    return `SELECT pg_advisory_xact_lock(${SETUP_LOCK});
      CREATE TABLE IF NOT EXISTS ${this.table} (
        key text COLLATE "C" PRIMARY KEY,
        state bytea NOT NULL,
        expires_at_ms bigint NOT NULL
      ) WITH (fillfactor = 70)`;
  }

  /**
   * Begins a transaction, locks the keys' rows in key order, and ends as `read` does. A missing row is inserted, since
   * there would be nothing to lock; `WHERE false` locks a row that exists without rewriting it. The time-outs free the
   * rows of a proxy that stalls. A commit does not wait for the disk: a crash may lose the last moment's counts.
   */
  lock(keys: readonly string[], timeoutMs: number): string {
    return `BEGIN ISOLATION LEVEL READ COMMITTED;
      SET LOCAL synchronous_commit = off;
      SET LOCAL statement_timeout = ${timeoutMs};
      SET LOCAL idle_in_transaction_session_timeout = ${timeoutMs};
      INSERT INTO ${this.table} SELECT unnest(${textArray(keys.toSorted())}), '', 0
        ON CONFLICT (key) DO UPDATE SET expires_at_ms = 0 WHERE false;
      ${this.read(keys)}`;
  }

  /** Writes every row, or none if the deadline has passed: the subquery is evaluated once. */
  commit(writes: readonly Write[], deadlineMs: number): string {
    const rows = writes.map(
      ({ key, state, expiresAtMs }) => `(${escapeLiteral(key)},'${encodeState(state).toString('hex')}',${expiresAtMs})`,
    );
    return `INSERT INTO ${this.table}
      SELECT key, decode(state, 'hex'), expires_at_ms FROM (VALUES ${rows.join(',')}) AS writes (key, state, expires_at_ms)
      WHERE (SELECT ${NOW_MS} < ${deadlineMs})
      ON CONFLICT (key) DO UPDATE SET state = excluded.state, expires_at_ms = excluded.expires_at_ms;
      COMMIT`;
  }

  read(keys: readonly string[]): string {
    return this.page(`key = ANY (${textArray(keys)})`);
  }

  /** Keys are printable ASCII, so all that start with the prefix sort before the prefix and DEL. */
  scan(prefix: string, after: string): string {
    const range = `key >= ${escapeLiteral(prefix)} AND key < ${escapeLiteral(`${prefix}\x7f`)}`;
    return this.page(`${range} AND key > ${escapeLiteral(after)} ORDER BY key LIMIT ${PAGE_ROWS}`);
  }

  /** Locks in key order too, so that it cannot deadlock with a charge. */
  delete(keys: readonly string[]): string {
    return `DELETE FROM ${this.table} WHERE key = ANY (ARRAY(
      SELECT key FROM ${this.table} WHERE key = ANY (${textArray(keys)}) ORDER BY key FOR UPDATE))`;
  }

  /** Clears the next page of keys, and gives the last of them: null at the end of the table. */
  sweep(after: string): string {
    return `WITH page AS (
        SELECT max(key) AS last FROM (
          SELECT key FROM ${this.table} WHERE key > ${escapeLiteral(after)} ORDER BY key LIMIT ${PAGE_ROWS}) AS keys
      ), swept AS (
        DELETE FROM ${this.table} WHERE key = ANY (ARRAY(
          SELECT key FROM ${this.table}
          WHERE key > ${escapeLiteral(after)} AND key <= (SELECT last FROM page) AND expires_at_ms <= (SELECT ${NOW_MS})
          FOR UPDATE SKIP LOCKED))
      ) SELECT last FROM page`;
  }

  /** The rows, then the time. */
  private page(condition: string): string {
    return `SELECT key, state, expires_at_ms FROM ${this.table} WHERE ${condition}; SELECT ${NOW_MS} AS now_ms`;
  }
}
