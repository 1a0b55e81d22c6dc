import type { EndpointSlice } from '../../kube/kinds.js';

export const SERVICE_NAME_LABEL = 'kubernetes.io/service-name';

/** What is kept of an EndpointSlice. */
export interface Slice {
  /** `NAMESPACE/NAME` of its Service. */
  readonly service: string;
  readonly family: string;
  /** TCP ports, named as the Service's are. */
  readonly ports: readonly { readonly name: string; readonly port: number }[];
  readonly ready: readonly string[];
  /** Terminating, but still able to serve. */
  readonly draining: readonly string[];
}

export function toSlice({ metadata, addressType, ports, endpoints }: EndpointSlice): Slice {
  const [ready, draining]: [string[], string[]] = [[], []];
  // Kubernetes gives no meaning to FQDN slices, or to any address but an endpoint's first.
  for (const {
    addresses: [address],
    conditions = {},
  } of addressType === 'FQDN' ? [] : (endpoints ?? [])) {
    if (address === undefined) continue;
    // With `publishNotReadyAddresses`, an endpoint is ready even while it terminates.
    if (conditions.ready ?? true) ready.push(address);
    else if (conditions.terminating && (conditions.serving ?? true)) draining.push(address);
  }
  return {
    service: `${metadata.namespace}/${metadata.labels?.[SERVICE_NAME_LABEL]}`,
    family: addressType,
    ports: (ports ?? []).flatMap(({ name = '', port, protocol = 'TCP' }) =>
      protocol === 'TCP' && port !== undefined ? [{ name, port }] : [],
    ),
    ready,
    draining,
  };
}

/**
 * The sorted `host:port` addresses behind one port of a Service: those that are ready or, when none is, those that
 * are draining. A dual-stack Service lists each pod twice, so only one family is used, its primary if possible.
 */
export function addressesOf(slices: readonly Slice[], portName: string, primaryFamily = 'IPv4'): string[] {
  const primary = slices.filter(({ family }) => family === primaryFamily);
  for (const state of ['ready', 'draining'] as const) {
    for (const candidates of [primary, slices]) {
      const addresses = candidates.flatMap((slice) => {
        const port = slice.ports.find(({ name }) => name === portName)?.port;
        return port === undefined
          ? []
          : slice[state].map((host) => (slice.family === 'IPv6' ? `[${host}]:${port}` : `${host}:${port}`));
      });
      // An endpoint that is moving between slices is in both.
      if (addresses.length > 0) return [...new Set(addresses)].sort();
    }
  }
  return [];
}
