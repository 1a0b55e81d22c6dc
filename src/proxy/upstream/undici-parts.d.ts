declare module 'undici/lib/dispatcher/client.js' {
  export { Client as default } from 'undici';
}

declare module 'undici/lib/core/connect.js' {
  export { buildConnector as default } from 'undici';
}

declare module 'undici/lib/core/constants.js' {
  const constants: { headerNameLowerCasedRecord: Record<string, string> };
  export default constants;
}

declare module 'undici/lib/core/symbols.js' {
  const symbols: { kResume: symbol };
  export default symbols;
}
