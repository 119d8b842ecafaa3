const REFERENCE = /\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g;
const BEFORE_URL_PASSWORD = /^\s*postgres(ql)?:\/\/[^:@/]*:$/i;

/**
 * Replaces `${NAME}` and `${NAME:-fallback}` from `env`; `$${NAME}` stands for the text itself.
 * Values are not expanded again. `unset` lists the names that had neither value nor fallback.
 */
export function expandVariables(
  text: string,
  env: NodeJS.ProcessEnv,
): { text: string; unset: string[] } {
  const unset: string[] = [];
  const expanded = text.replace(
    REFERENCE,
    (match, escaped: string, name: string, fallback: string | undefined, offset: number) => {
      if (escaped) return match.slice(1);
      const set = typeof env[name] === 'string' ? env[name] : undefined;
      const value = fallback === undefined ? set : set || fallback;
      if (value === undefined) {
        unset.push(name);
        return match;
      }
      const isPassword =
        text[offset + match.length] === '@' && BEFORE_URL_PASSWORD.test(text.slice(0, offset));
      return isPassword ? encodeOnce(value) : value;
    },
  );
  return { text: expanded, unset };
}

// Generated passwords hold slashes, and people who know that have encoded theirs already.
function encodeOnce(password: string): string {
  try {
    return encodeURIComponent(decodeURIComponent(password));
  } catch {
    return encodeURIComponent(password);
  }
}
