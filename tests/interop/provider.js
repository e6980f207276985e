// A real OpenID provider on loopback, with a new signing key at each start.
// Usage: node provider.js PORT ALGORITHM GATE_URL ACCOUNTS_FILE. The file is read anew for each look-up.
import { createPrivateKey, generateKeyPairSync, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import Provider from "oidc-provider";

const [port, algorithm, gate, accountsFile] = process.argv.slice(2);
// By way of PEM: Node can deadlock if it collects garbage while it exports a key that it has just generated.
const privateKeyEncoding = { type: "pkcs8", format: "pem" };
const { privateKey: pem } =
  algorithm === "RS256"
    ? generateKeyPairSync("rsa", { modulusLength: 2048, privateKeyEncoding })
    : generateKeyPairSync("ec", { namedCurve: "P-384", privateKeyEncoding });
const privateKey = createPrivateKey(pem);

const provider = new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: randomUUID(), alg: algorithm }] },
  enabledJWA: { idTokenSigningAlgValues: [algorithm] },
  clients: [
    {
      client_id: "gate",
      client_secret: "client secret+/",
      grant_types: ["authorization_code", "refresh_token"],
      redirect_uris: [`${gate}/callback`],
      post_logout_redirect_uris: [`${gate}/logout`],
      id_token_signed_response_alg: algorithm,
    },
  ],
  claims: { email: ["email", "email_verified"], profile: ["name", "groups"] },
  // With ES384 the claims are in the ID token, as Logto has it; with RS256, only at the userinfo endpoint.
  conformIdTokenClaims: algorithm === "RS256",
  // A second use of a refresh token then ends the whole grant.
  rotateRefreshToken: true,
  cookies: { keys: [randomUUID()] },
  findAccount(_, sub) {
    const claims = JSON.parse(readFileSync(accountsFile, "utf8"))[sub];
    return claims && { accountId: sub, claims: () => ({ sub, ...claims }) };
  },
});
provider.on("grant.success", (context) => console.log(`granted ${context.oidc.params.grant_type}`));
provider.listen(Number(port), "127.0.0.1");
