const REFERENCE = /\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g;
const BEFORE_URL_PASSWORD = /^\s*postgres(ql)?:\/\/[^:@/]*:$/i;

/**
 * Replaces `${NAME}` and `${NAME:-fallback}` with values from `env`. `$${NAME}` is the escape for a
 * literal `${NAME}`. Inserted values are not expanded again. `unset` lists the names that had
 * neither a value nor a fallback.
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

// Percent-encodes a password for a URL, since generated passwords often contain slashes. It is
// decoded first because some users have encoded theirs already.
function encodeOnce(password: string): string {
  try {
    return encodeURIComponent(decodeURIComponent(password));
  } catch {
    return encodeURIComponent(password);
  }
}
