/** Where a setting was written. */
export interface Place {
  readonly file: string;
  readonly line: number;
  readonly key: string;
}

export type NoteKind = 'mistake' | 'leftOut' | 'todo';

export interface Note {
  readonly kind: NoteKind;
  readonly text: string;
}

function located(place: Place | undefined, message: string): string {
  if (!place) return message;
  return `${place.file}:${place.line}: ${place.key ? `${place.key}: ` : ''}${message}`;
}

/** Input that cannot be imported at all. */
export class ZuulError extends Error {
  constructor(place: Place | undefined, message: string) {
    super(located(place, message));
  }
}

/** What the user must know about an import. Each thing is said once, however many routes share it. */
export class Notes {
  readonly #notes = new Map<string, Note>();

  add(kind: NoteKind, place: Place | undefined, message: string): void {
    const text = located(place, message);
    this.#notes.set(text, { kind, text });
  }

  list(): Note[] {
    return [...this.#notes.values()];
  }
}
