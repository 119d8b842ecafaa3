import { createProgram } from '../../src/cli/program.ts';

const program = createProgram();

/** `leasehold` where a shell would take it for a command, and the rest of that command. */
const CALL =
  /(?:^|[|;&(])\s*(?:\$ +)?(?:\w+=(?:"[^"]*"|'[^']*'|\S*) +)*(?:npx +(?:-\S+ +)*)?leasehold(?= |$)((?:"[^"]*"|'[^']*'|[^|;&)#>])*)/g;

function faultOf(words) {
  let command = program;
  let path = 'leasehold';
  for (let word; (word = words.shift()) !== undefined && word !== '--';) {
    if (word.startsWith('-') && word !== '-') {
      const [flag, value] = word.split('=');
      const option = command.options.find(({ long, short }) => flag === long || flag === short);
      if (!option && flag !== '--help' && flag !== '-h') return `${path} has no option ${flag}`;
      if (option?.required && value === undefined) words.shift();
    } else if (command.commands.length > 0 && word !== 'help') {
      command = command.commands.find((c) => [c.name(), ...c.aliases()].includes(word));
      if (!command) return `${path} has no command ${word}`;
      path += ` ${word}`;
    }
  }
  return undefined;
}

export function checkCommands({ path, blocks }) {
  const faults = [];
  for (const { language, line, code } of blocks) {
    if (!['sh', 'bash', 'shell', 'console'].includes(language)) continue;
    for (let index = 0; index < code.length; index++) {
      const at = line + index;
      let text = code[index];
      while (text.endsWith('\\')) text = `${text.slice(0, -1)} ${code[++index] ?? ''}`;
      for (const [, rest] of text.replace(/(^|\s)#.*/, '').matchAll(CALL)) {
        const fault = faultOf(rest.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? []);
        if (fault) faults.push(`${path}:${at}: ${fault}`);
      }
    }
  }
  return faults;
}
