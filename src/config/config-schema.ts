import Type, { type TInteger, type TObject, type TProperties } from 'typebox';
import { authSchema } from './auth-schema.ts';
import { logLevelSchema, tenantLimitsSchema, wholeNumber } from './limits-schema.ts';

/** The highest value that PostgreSQL accepts for `max_connections`. */
const POSTGRES_MAX_CONNECTIONS = 262_143;

const { Optional } = Type;
const closed = { additionalProperties: false };
const text = Type.String({ minLength: 1 });
const texts = Type.Array(text);
const passwordSource = Optional(Type.Function([], Type.Unknown()));

const integerSetting = (fallback: number, minimum: number, maximum?: number): TInteger =>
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
    maxConnections: integerSetting(20, 1, POSTGRES_MAX_CONNECTIONS),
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
    allowedHeaders: Optional(Type.Union([text, texts])),
    exposedHeaders: Optional(Type.Union([text, texts])),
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

/**
 * Every setting, with its range and default. `servers` and `secretKeys` are optional here because
 * `leasehold dev` supplies its own. `resolveConfig` requires them.
 */
export const configSchema = Type.Object(
  {
    $schema: Optional(text),
    listen: section({
      host: Type.String({ minLength: 1, default: '127.0.0.1' }),
      port: integerSetting(3000, 0, 65_535),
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
      connectTimeoutMs: integerSetting(3000, 1),
      wakeTimeoutMs: integerSetting(20_000, 0),
      idleTimeoutMs: integerSetting(60_000, 1),
      maxLifetimeMs: integerSetting(1_800_000, 1),
      checkAfterIdleMs: integerSetting(5000, 0),
      maxStatements: integerSetting(256, 1),
      maxPerHost: integerSetting(10, 1),
      maxReplicaLagMs: integerSetting(5000, 0),
      allowedHosts: Optional(Type.Array(allowedHost)),
      ca: Optional(text),
      password: passwordSource,
    }),
    pool: section({
      maxContexts: integerSetting(1024, 1),
      maxWaiting: integerSetting(4096, 0),
      acquireTimeoutMs: integerSetting(5000, 1),
      leakWarningMs: integerSetting(30_000, 1),
    }),
    limits: section({
      ...tenantLimitsSchema.properties,
      statementTimeoutMs: integerSetting(30_000, 1),
    }),
    registry: section({
      maxCachedTenants: integerSetting(50_000, 1, 10_000_000),
      maxStaleMs: integerSetting(300_000, 0),
    }),
    http: section({
      bodyLimitBytes: integerSetting(2 ** 20, 1),
      maxJsonDepth: integerSetting(32, 1, 1000),
      requestTimeoutMs: integerSetting(60_000, 1),
      cors: Optional(Type.Union([corsSchema, Type.Literal(false)])),
    }),
    formatError: Optional(Type.Function([], Type.Unknown())),
    configurations: Type.Record(Type.String(), contextConfigurationSchema, { default: {} }),
    orm: Optional(Type.Object({})),
    warnUnflushed: Type.Boolean({ default: false }),
    logLevel: Type.Enum(logLevelSchema.enum, { default: 'info' }),
    slowQueryMs: integerSetting(1000, 0),
    shutdownTimeoutMs: integerSetting(10_000, 0),
    modules: Type.Array(Type.Union([text, Type.Object({}), Type.Array(Type.Object({}))]), {
      default: [],
    }),
    tenantsFile: Optional(text),
    baseDir: Optional(text),
  },
  closed,
);
