import { vault } from '../move/awkward.ts';
import { notes } from '../notes.ts';

export default [notes(), vault];
