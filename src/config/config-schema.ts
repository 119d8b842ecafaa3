import Type, { type TInteger, type TObject, type TProperties } from 'typebox';
import { authSchema } from './auth-schema.ts';
import { logLevelSchema, tenantLimitsSchema, wholeNumber } from './limits-schema.ts';

const { Optional } = Type;
const closed = { additionalProperties: false };
const text = Type.String({ minLength: 1 });
const texts = Type.Array(text);
const passwordSource = Optional(Type.Function([], Type.Unknown()));

const whole = (fallback: number, minimum: number, maximum?: number): TInteger =>
  Type.Integer({ ...wholeNumber(minimum, maximum), default: fallback });
const section = <T extends TProperties>(properties: T): TObject<T> =>
  Type.Object(properties, { ...closed, default: {} });

const serverSchema = Type.Object(
  {
    url: text,
    requestUrl: Optional(text),
    replicas: Type.Array(text, { default: [] }),
    password: passwordSource,
    requestPassword: passwordSource,
    ca: Optional(text),
    maxConnections: whole(20, 1, 262_143),
    preparedStatements: Type.Boolean({ default: true }),
  },
  closed,
);

const origin = Type.String({
  pattern: '^(\\*|[a-z][a-z0-9+.-]*://[^/*\\sA-Z]+)$',
  description: 'an origin like https://app.example.com, in lower case with no slash at the end',
});

const corsSchema = Type.Object(
  {
    origin: Type.Union([origin, Type.Array(origin, { minItems: 1 }), Type.Literal(true)]),
    methods: Type.Array(text, { default: ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'] }),
    allowedHeaders: Optional(texts),
    exposedHeaders: Optional(texts),
    credentials: Optional(Type.Boolean()),
    maxAge: Optional(wholeNumber(0)),
  },
  closed,
);

const allowedHost = Type.String({
  pattern: '^((\\*\\.)?\\w[\\w.-]*(:\\d+)?|\\[[\\da-fA-F:.]+\\](:\\d+)?|[\\da-fA-F:]+|/.+)$',
  description: 'a host, *.domain or the folder of a socket, with an optional :port',
});

const contextConfigurationSchema = Type.Object(
  {
    readOnly: Optional(Type.Boolean()),
    replica: Optional(Type.Boolean()),
    statementTimeoutMs: Optional(wholeNumber(1)),
  },
  closed,
);

/** Every setting, its range and its default. What `leasehold dev` can supply is optional here. */
export const configSchema = Type.Object(
  {
    $schema: Optional(text),
    listen: section({
      host: Type.String({ minLength: 1, default: '127.0.0.1' }),
      port: whole(3000, 0, 65_535),
    }),
    controlUrl: Optional(text),
    controlPassword: passwordSource,
    secretKeys: Optional(
      Type.Array(
        Type.String({
          pattern: '^[\\w+/-]{43}=?$',
          description: '32 bytes in base64, as `openssl rand -base64 32` prints',
        }),
        { minItems: 1 },
      ),
    ),
    servers: Optional(Type.Record(Type.String(), serverSchema)),
    auth: authSchema,
    connections: section({
      connectTimeoutMs: whole(3000, 1),
      idleTimeoutMs: whole(60_000, 1),
      maxLifetimeMs: whole(1_800_000, 1),
      checkAfterIdleMs: whole(5000, 0),
      maxStatements: whole(256, 1),
      maxPerHost: whole(10, 1),
      maxReplicaLagMs: whole(5000, 0),
      allowedHosts: Optional(Type.Array(allowedHost)),
      ca: Optional(text),
      password: passwordSource,
    }),
    pool: section({
      maxContexts: whole(1024, 1),
      maxWaiting: whole(4096, 0),
      acquireTimeoutMs: whole(5000, 1),
      leakWarningMs: whole(30_000, 1),
    }),
    limits: section({ ...tenantLimitsSchema.properties, statementTimeoutMs: whole(30_000, 1) }),
    registry: section({
      maxCachedTenants: whole(50_000, 1, 10_000_000),
      maxStaleMs: whole(300_000, 0),
    }),
    http: section({
      bodyLimitBytes: whole(2 ** 20, 1),
      maxJsonDepth: whole(32, 1, 1000),
      requestTimeoutMs: whole(60_000, 1),
      cors: Optional(Type.Union([corsSchema, Type.Literal(false)])),
    }),
    configurations: Type.Record(Type.String(), contextConfigurationSchema, { default: {} }),
    logLevel: Type.Enum(logLevelSchema.enum, { default: 'info' }),
    slowQueryMs: whole(1000, 0),
    shutdownTimeoutMs: whole(10_000, 0),
    modules: Type.Array(Type.Union([text, Type.Object({}), Type.Array(Type.Object({}))]), {
      default: [],
    }),
    tenantsFile: Optional(text),
    baseDir: Optional(text),
  },
  closed,
);
