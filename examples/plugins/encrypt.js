// Encrypts responses as they stream, for the holder of one RSA private key.
// The body is AES-256-GCM followed by its 16-byte tag; the headers carry the nonce and the key, wrapped with RSA-OAEP.
import { createCipheriv, createPublicKey, publicEncrypt, randomBytes } from 'node:crypto';

/** @type {import('sluice-gateway').Plugin<{ publicKey: string }>['create']} */
export function create({ publicKey }) {
  const recipient = { key: createPublicKey(publicKey), oaepHash: 'sha256' };
  return {
    request({ upstream }) {
      // A compressed or partial body could not be described by the same headers once encrypted.
      upstream.headers.remove('Accept-Encoding');
      upstream.headers.remove('Range');
    },
    response(context, response) {
      if (!response.fromBackend) return;
      const [key, nonce] = [randomBytes(32), randomBytes(12)];
      response.headers.set('Content-Type', 'application/octet-stream');
      response.headers.set('X-Encryption-Key', publicEncrypt(recipient, key).toString('base64'));
      response.headers.set('X-Encryption-Nonce', nonce.toString('base64'));
      response.headers.remove('ETag');
      response.transformBody(async function* (body) {
        const cipher = createCipheriv('aes-256-gcm', key, nonce);
        for await (const chunk of body) yield cipher.update(chunk);
        yield Buffer.concat([cipher.final(), cipher.getAuthTag()]);
      });
    },
  };
}
