/** Quotes SQL as a string that stays readable. The tag is one that the text does not contain. */
export function dollarQuote(text: string, tag: string): string {
  const delimiter = `$${tag}$`;
  return `${text}$`.includes(delimiter)
    ? dollarQuote(text, `${tag}_`)
    : delimiter + text + delimiter;
}
