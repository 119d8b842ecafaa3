import { defineModule, LeaseholdError, type ModuleApp } from 'leasehold';
import Type from 'typebox';
import { hashOf, newSecret } from './credentials.ts';
import { Credential, migrations, User } from './model.ts';
import { hashPassword, isPassword } from './passwords.ts';

const SESSION_SECONDS = 7 * 24 * 60 * 60;
const RESERVED = ['www', 'api', 'admin'];

const login = {
  email: Type.String({ format: 'email', maxLength: 254 }),
  password: Type.String({ minLength: 10, maxLength: 200 }),
};
/** It becomes a subdomain, so it is narrower than a tenant's id may be. */
const workspace = Type.String({ pattern: '^[a-z0-9][a-z0-9-]{1,38}[a-z0-9]$' });

const wrongLogin = (): Error =>
  Object.assign(new Error('The email or the password is wrong.'), {
    code: 'WRONG_LOGIN',
    statusCode: 401,
  });

function addSignUp(app: ModuleApp): void {
  const { tenants } = app.leasehold;
  // There is no tenant yet, and so no limit of Leasehold's. In production, limit it by address.
  const config = { leasehold: { public: true } };
  const schema = { body: Type.Object({ workspace, ...login }) };
  app.post('/signup', { config, schema }, async ({ body }, reply) => {
    const { workspace: id, email } = body;
    if (RESERVED.includes(id)) throw new LeaseholdError('TENANT_EXISTS', `${id} is reserved.`);
    const passwordHash = await hashPassword(body.password);
    // The visitor chooses the id alone. The body as a whole could set limits or name a database.
    await tenants.register({ id, metadata: { plan: 'free' } });
    try {
      await app.leasehold.withTenant(id, ({ em }) =>
        em.persist(em.create(User, { email: email.toLowerCase(), passwordHash })).flush(),
      );
    } catch (error) {
      // Nobody could log in to this workspace, so its name is freed again.
      await tenants.remove(id);
      throw error;
    }
    reply.code(201);
    return { workspace: id };
  });
}

function addLogIn(app: ModuleApp): void {
  const config = { leasehold: { anonymous: 'always' as const } };
  const schema = { body: Type.Object(login) };
  app.post('/login', { config, schema }, async ({ em, body, hostname }, reply) => {
    const user = await em.findOne(User, { email: body.email.toLowerCase() });
    if (!(await isPassword(body.password, user?.passwordHash)) || !user) throw wrongLogin();
    const secret = newSecret();
    const expiresAt = new Date(Date.now() + SESSION_SECONDS * 1000);
    em.create(Credential, { user, kind: 'session', secretHash: hashOf(secret), expiresAt });
    await em.flush();
    // With no Domain, the browser sends the cookie to this workspace only.
    const cookie = `session=${secret}; Path=/; Max-Age=${SESSION_SECONDS}; HttpOnly; SameSite=Lax`;
    reply.header('set-cookie', hostname.endsWith('.localhost') ? cookie : `${cookie}; Secure`);
    return { email: user.email };
  });
}

function addApiKeys(app: ModuleApp): void {
  const config = { leasehold: { scopes: ['keys:write'] } };
  app.post('/keys', { config }, async ({ em, auth }, reply) => {
    const key = newSecret();
    const user = await em.findOneOrFail(User, { id: auth.subject });
    const { id } = em.create(Credential, { user, kind: 'key', secretHash: hashOf(key) });
    await em.flush();
    reply.code(201);
    return { id, key };
  });

  const schema = { params: Type.Object({ id: Type.String({ format: 'uuid' }) }) };
  app.delete('/keys/:id', { config, schema }, async ({ em, auth, params }, reply) => {
    const where = { id: params.id, kind: 'key' as const, user: auth.subject };
    await em.remove(await em.findOneOrFail(Credential, where)).flush();
    reply.code(204);
  });
}

export const accounts = defineModule({
  name: 'accounts',
  prefix: '/api',
  entities: [User, Credential],
  migrations,
  errorCodes: ['WRONG_LOGIN'],
  routes(app) {
    addSignUp(app);
    addLogIn(app);
    addApiKeys(app);
    app.get('/workspace', { config: { leasehold: { anonymous: true } } }, ({ tenant, auth }) => ({
      name: tenant.name,
      signedIn: !auth.anonymous,
    }));
    app.get('/me', async ({ em, auth, tenant }) => {
      const { email } = await em.findOneOrFail(User, { id: auth.subject });
      return { email, workspace: tenant.id, plan: tenant.metadata.plan };
    });
  },
});
