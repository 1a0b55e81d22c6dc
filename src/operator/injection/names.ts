export const INJECT_LABEL = 'sluice.dev/inject';
export const PORTS_ANNOTATION = 'sluice.dev/ports';
export const CAPTURE_ANNOTATION = 'sluice.dev/capture';

// Written by injection.
export const PROXY_LABEL = 'sluice.dev/proxy';
export const CAPTURED_ANNOTATION = 'sluice.dev/captured';

export const CAPTURE_CONTAINER = 'sluice-capture';
export const ADMIN_PORT_NAME = 'sluice-admin';
export const IDENTITY_VOLUME = 'sluice-identity';
export const STATE_VOLUME = 'sluice-state';
