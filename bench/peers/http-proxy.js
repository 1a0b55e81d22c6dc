// The usual Node gateway: http-proxy, with one Redis call for each request.
import { Agent, createServer } from 'node:http';
import httpProxy from 'http-proxy';
import { Redis } from 'ioredis';

const [port, target, redisUrl, limit] = process.argv.slice(2);
const proxy = httpProxy.createProxyServer({ target, xfwd: true, agent: new Agent({ keepAlive: true }) });
const redis = new Redis(redisUrl);
redis.defineCommand('count', {
  numberOfKeys: 1,
  lua: "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('EXPIRE', KEYS[1], 3600) end return n",
});

createServer(async (request, response) => {
  const used = await redis.count(`peer:${request.headers['x-forwarded-for'] ?? request.socket.remoteAddress}`);
  if (used > Number(limit)) response.writeHead(429).end();
  else proxy.web(request, response, () => response.destroy());
}).listen(Number(port), '127.0.0.1');
