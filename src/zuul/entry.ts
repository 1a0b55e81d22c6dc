import { ZuulError, type Place } from './notes.js';

/** One setting, flattened as Spring does it: YAML and `.properties` files give the same entries. */
export interface Entry extends Place {
  readonly segments: readonly string[];
  readonly value: string;
}

export const MAX_DEPTH = 32;

const SEGMENT = /\[([^[\]]*)\]|[^.[\]]+/g;

/** `a[0].b`, `a.[0].b` and `a.0.b` are the same key. Brackets also keep the dots of a map key. */
export function splitKey(key: string): string[] {
  return Array.from(key.matchAll(SEGMENT), ([plain, bracketed]) => bracketed ?? plain);
}

export function makeEntry(place: Place, value: string): Entry {
  const segments = splitKey(place.key);
  if (segments.length > MAX_DEPTH)
    throw new ZuulError({ ...place, key: '' }, `is nested deeper than ${MAX_DEPTH} levels`);
  return { ...place, segments, value };
}

/** Spring's names and enum values ignore case, `-` and `_`. */
export function relaxed(name: string): string {
  return name.toLowerCase().replace(/[-_]/g, '');
}

/** A build-time `@name@`, which is not valid YAML until Maven has replaced it. */
export const MAVEN_TOKEN = /@([A-Za-z][\w.-]{0,200})@/g;

/** Stands for whatever Helm or Ansible would have filled in. */
export const TEMPLATE = '{{ … }}';
