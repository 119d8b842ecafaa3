import { vault } from '../../move/awkward.ts';
import { notes } from '../../../support/notes.ts';

export default [notes(), vault];
