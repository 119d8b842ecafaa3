import type { Settings } from '../../config/settings.ts';
import type { Module } from '../../modules/define-module.ts';
import type { ErrorStyle } from '../errors/error-style.ts';

export const DEFAULT_PREFIX = '/v1';

/** The modules that share a prefix. */
export interface Mount {
  /** Without a slash at the end, and so empty for `/`. */
  readonly prefix: string;
  readonly modules: readonly Module[];
  /** For a path under the prefix that has no route, and so belongs to none of the modules. */
  readonly style: ErrorStyle;
}

const prefixOf = ({ prefix = DEFAULT_PREFIX }: Module): string => prefix.replace(/\/$/, '');

/** The style of a module's routes, or without a module, that of the plugin. */
export function styleFor({ auth, formatError }: Settings, module?: Module): ErrorStyle {
  return {
    schemes: auth.schemes,
    errorCodes: module?.errorCodes,
    formatError: module?.formatError ?? formatError,
  };
}

/** Groups the modules that have routes by their prefix. `/v1` is always there, and comes first. */
export function mountsOf(settings: Settings, all: readonly Module[]): Mount[] {
  const withRoutes = all.filter((module) => module.routes !== undefined);
  return [...new Set([DEFAULT_PREFIX, ...withRoutes.map(prefixOf)])].map((prefix) => {
    const modules = withRoutes.filter((module) => prefixOf(module) === prefix);
    const agree = new Set(modules.map(({ formatError }) => formatError)).size === 1;
    return { prefix, modules, style: styleFor(settings, agree ? modules[0] : undefined) };
  });
}

/** Whether a URL is at or under a prefix, in which a parameter stands for any one segment. */
export function isUnder(url: string, prefix: string): boolean {
  const segments = url.replace(/\?.*/s, '').split('/');
  return prefix
    .split('/')
    .every((part, at) => (part.startsWith(':') ? !!segments[at] : part === segments[at]));
}
