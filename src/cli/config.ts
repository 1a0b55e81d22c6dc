import type { ClientIPSettings } from '../api/policy.js';
import { compile } from '../compile/compile.js';
import { diagnose } from '../compile/diagnose.js';
import { formatProblem, ManifestReader, type Manifests } from '../manifests/read.js';
import type { Table } from '../table/table.js';
import { InputError } from './errors.js';

/** Reads the manifests and adds the warnings that need all of them. */
export async function checkManifests(reader: ManifestReader): Promise<Manifests> {
  const manifests = await reader.read();
  // With a resource missing, warnings about references to it would mislead.
  if (manifests.hasErrors) return manifests;
  const resources = manifests.resources();
  for (const resource of [...resources.routes, ...resources.policies]) {
    for (const diagnostic of diagnose(resource, resources, undefined)) manifests.warn(resource, diagnostic);
  }
  return manifests;
}

/** The table of a proxy with no cluster. Warnings go to standard error; errors are thrown as one InputError. */
export async function loadTable(reader: ManifestReader, clientIP: ClientIPSettings = {}): Promise<Table> {
  const manifests = await checkManifests(reader);
  const report = manifests.problems.map(formatProblem).join('\n');
  if (manifests.hasErrors) throw new InputError(report);
  if (report) process.stderr.write(`${report}\n`);
  return compile(manifests.resources(), { kind: 'standalone', clientIP });
}

export function readTable(paths: readonly string[], clientIP?: ClientIPSettings): Promise<Table> {
  return loadTable(new ManifestReader(paths), clientIP);
}
