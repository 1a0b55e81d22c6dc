apiVersion: sluice.dev/v1alpha1
kind: Route
metadata: {name: exports}
spec:
  matches: [{path: /exports/**}]
  filters:
    - plugin:
        name: encrypt
        config:
          # Put your own here: openssl genrsa -out private.pem 2048 && openssl rsa -in private.pem -pubout
          publicKey: |
            -----BEGIN PUBLIC KEY-----
            MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEA2i/ORGEK7y8HQpvozvf1
            n1BB2hxe+IV7EJHWdUcN0OzyHF0lCWZjVD6taQLCHTaGXuFumjzBqaHvVGg7HRmZ
            kr+p8GmDKUUhwKX5MNrxQH347sjyRxiE3YwKQvJhcIq27M9NKLytOrp71UrLP+aw
            BkM8+2sNK+UYgGO+OI6cojBlCgGdSV73Y7fQXpQdjZcRmpQpKhzy8Akw+ttIKEb8
            6pYojfrbNJTj8McyGYC/YPhAWXuXGMSAtJquBlAYLDjOQHgZDKlZ7F1iW3NEm9SV
            ynJCCu8hnAbY0EUny4s8qgthzKZFAKq2zS3fqONkbS7VBjO0PPnhCY/QRnPyADn3
            qQIDAQAB
            -----END PUBLIC KEY-----
