/** Values by group, as lists that stay the same object until one of their members changes. */
export class Groups<V> {
  private readonly groups = new Map<string, { readonly members: Set<V>; list: readonly V[] | undefined }>();
  private everything: readonly V[] | undefined;
  private readonly none: readonly V[] = [];

  constructor(private readonly groupOf: (value: V) => string) {}

  replace(previous: V | undefined, current: V | undefined): void {
    if (previous !== undefined) this.edit(previous, 'delete');
    if (current !== undefined) this.edit(current, 'add');
  }

  of(name: string): readonly V[] {
    const group = this.groups.get(name);
    return group ? (group.list ??= [...group.members]) : this.none;
  }

  names(): Iterable<string> {
    return this.groups.keys();
  }

  all(): readonly V[] {
    return (this.everything ??= [...this.groups.keys()].flatMap((name) => this.of(name)));
  }

  private edit(value: V, action: 'add' | 'delete'): void {
    const name = this.groupOf(value);
    const members = this.groups.get(name)?.members ?? new Set();
    members[action](value);
    if (members.size === 0) this.groups.delete(name);
    else this.groups.set(name, { members, list: undefined });
    this.everything = undefined;
  }
}
