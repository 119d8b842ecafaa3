import type { Command } from 'commander';
import { counted, type Diagnosis, type Finding } from '../../doctor/report.ts';
import { numberBetween } from '../options.ts';
import { printJson, printLine, type OutputOptions } from '../output.ts';
import { addConfigOptions, configFor, type ConfigOptions } from '../with-runtime.ts';

const TENANTS_SHOWN = 10;

type DoctorOptions = ConfigOptions & OutputOptions & { concurrency?: number };

export function addDoctorCommand(program: Command): void {
  const command = program
    .command('doctor')
    .description('Check a deployment without changing it, and say how to mend each finding');
  addConfigOptions(command)
    .option('--concurrency <n>', 'connections at once (default: 4)', numberBetween(1, 64))
    .option('--json', 'print JSON')
    .action(async (options: DoctorOptions) => {
      const [config, { resolveConfig }, { diagnose }, { pino }] = await Promise.all([
        configFor(options),
        import('../../config/resolve-config.ts'),
        import('../../doctor/diagnose.ts'),
        import('pino'),
      ]);
      // Logging is off, because the diagnosis reports every problem as a finding.
      const log = pino({ level: 'silent' });
      const diagnosis = await diagnose(resolveConfig(config), log, options.concurrency);
      if (options.json) printJson(diagnosis);
      else printDiagnosis(diagnosis);
      if (diagnosis.findings.length > 0) process.exitCode = 1;
    });
}

function printDiagnosis({ findings, notes, checked }: Diagnosis): void {
  for (const finding of findings) printFinding('FINDING', finding);
  for (const note of notes) printFinding('NOTE', note);
  const { servers, placements, instances } = checked;
  printLine(
    `Checked ${counted(servers, 'server')} and ${counted(placements, 'placement')}, with ${counted(instances, 'instance')} running: ${counted(findings.length, 'finding')}.`,
  );
}

function printFinding(label: string, finding: Finding): void {
  const { check, where, problem, remedy, command, sql, tenants } = finding;
  printLine(`${label} ${check}: ${where}`);
  printLine(`  ${problem}`);
  const more = tenants.length > TENANTS_SHOWN ? ` and ${tenants.length - TENANTS_SHOWN} more` : '';
  if (tenants.length > 0)
    printLine(`  Tenants: ${tenants.slice(0, TENANTS_SHOWN).join(', ')}${more}`);
  printLine(`  Remedy: ${remedy}`);
  if (command) printLine(`    ${command}`);
  if (command && sql) printLine('  Only if the data is not wanted, this deletes it permanently:');
  if (sql) printLine(`    ${sql};`);
  printLine();
}
