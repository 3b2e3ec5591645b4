// Type-checks the app. A LuCI class is a function body with 'require' strings, which TypeScript
// cannot follow, so each is read as the ES module that it amounts to, line for line.

import path from 'node:path';
import ts from 'typescript';

const app = path.dirname(import.meta.dirname);
const resources = path.join(app, 'htdocs/luci-static/resources');

/** @param {string} source */
function asModule(source) {
	return source
		.replace(/^'require (\w+)';$/gm, "import * as $1 from '$1';")
		.replace(/^'require ([\w.]+) as (\w+)';$/gm, (line, name, alias) => `import ${alias} from '${resources}/${name.replaceAll('.', '/')}.js';`)
		.replace(/^return /m, 'export default ');
}

const options = {
	strict: true,
	allowJs: true,
	checkJs: true,
	noEmit: true,
	types: [],
	target: ts.ScriptTarget.ES2022,
	module: ts.ModuleKind.ESNext,
	moduleResolution: ts.ModuleResolutionKind.Bundler
};

const files = [ resources, path.join(app, 'types') ].flatMap(folder => ts.sys.readDirectory(folder, [ '.js', '.d.ts' ]));
const host = ts.createCompilerHost(options);

host.readFile = file => file.startsWith(resources) ? asModule(ts.sys.readFile(file) ?? '') : ts.sys.readFile(file);

const problems = ts.getPreEmitDiagnostics(ts.createProgram(files, options, host));

process.stderr.write(ts.formatDiagnostics(problems, host));
console.log(`Type-checked ${files.length} files: ${problems.length} problems`);
process.exitCode = problems.length ? 1 : 0;
