// Gives Sluice's own errors the shape that an API's clients already know.

/** @type {import('sluice-gateway').Plugin<{ help?: string }>['create']} */
export function create({ help }) {
  return {
    error: ({ requestId }, { status, cause }) => ({
      status,
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify({ error: { code: cause, requestId, help } }),
    }),
  };
}
