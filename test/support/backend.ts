import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';

/** What a backend received. Its default answer is this, as JSON. */
export interface Echo {
  /** The backend's name. */
  backend: string;
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  rawHeaders: string[];
  body: string;
}

export interface BackendOptions {
  name?: string;
  port?: number;
  /** Answers in place of the echo when it returns true. It runs before the body is read. */
  handle?: (request: IncomingMessage, response: ServerResponse) => boolean | void;
}

/**
 * An HTTP server on loopback that echoes each request. The query steers it: `status=503`, `delay=200` (milliseconds)
 * and `header=Name:value` (a response header; may repeat).
 */
export async function startBackend({ name = 'backend', port: wantedPort = 0, handle }: BackendOptions = {}) {
  const requests: Echo[] = [];
  const sockets = new Set<Socket>();
  const server = createServer({ maxHeaderSize: 256 * 1024, keepAliveTimeout: 60_000 }, (request, response) => {
    const { method = '', url = '', headers, rawHeaders } = request;
    const echo: Echo = { backend: name, method, url, headers, rawHeaders, body: '' };
    requests.push(echo);
    if (handle?.(request, response) === true) return;
    const query = new URLSearchParams(url.split('?')[1]);
    const answer = () => {
      response.statusCode = Number(query.get('status') ?? 200);
      response.setHeader('Content-Type', 'application/json');
      for (const line of query.getAll('header')) {
        const colon = line.indexOf(':');
        response.appendHeader(line.slice(0, colon), line.slice(colon + 1));
      }
      response.end(JSON.stringify(echo));
    };
    request.setEncoding('utf8').on('data', (text) => (echo.body += text));
    request.on('end', () => (query.has('delay') ? setTimeout(answer, Number(query.get('delay'))).unref() : answer()));
  });
  server.maxHeadersCount = 0;
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));
  await once(server.listen({ port: wantedPort, host: '127.0.0.1', backlog: 8192 }), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    server,
    port,
    address: `127.0.0.1:${port}`,
    url: `http://127.0.0.1:${port}`,
    /** Every request so far, in order of arrival. */
    requests,
    openConnections: () => sockets.size,
    async stop() {
      const closed = new Promise((resolve) => server.close(resolve));
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}

export type Backend = Awaited<ReturnType<typeof startBackend>>;
