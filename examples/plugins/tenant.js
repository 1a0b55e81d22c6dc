// A limit key: the first label of the host, so acme.example.com and acme.example.org share a counter.

/** @type {import('sluice-gateway').Plugin['create']} */
export function create() {
  return {
    key: ({ request }) => request.host.split('.')[0],
  };
}
