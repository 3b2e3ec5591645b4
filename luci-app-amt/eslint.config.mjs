import js from '@eslint/js';
import globals from 'globals';

const luciGlobals = { _: 'readonly', N_: 'readonly', E: 'readonly', L: 'readonly' };

/** Declares what a LuCI class names in its 'require' strings, so that an unused or missing one is reported. */
const requires = {
	preprocess: (/** @type {string} */ source) => [ source.replace(/^'require (?:\S+ as )?(\w+)';$/gm, 'const $1 = {};') ],
	postprocess: (/** @type {unknown[][]} */ messages) => messages.flat()
};

export default [
	js.configs.recommended,
	{
		rules: { 'no-var': 'error', 'prefer-const': 'error' }
	},
	{
		files: [ 'htdocs/**/*.js' ],
		processor: requires,
		languageOptions: {
			ecmaVersion: 2022,
			sourceType: 'script',
			parserOptions: { ecmaFeatures: { globalReturn: true } },
			globals: { ...globals.browser, ...luciGlobals }
		},
		rules: {
			// xgettext and LuCI's minifier end a regular expression at any slash that is not escaped.
			'no-useless-escape': 'off',
			'no-redeclare': [ 'error', { builtinGlobals: false } ],
			'no-restricted-properties': [ 'error', ...[ 'innerHTML', 'outerHTML', 'insertAdjacentHTML' ].map(property => ({ property })) ],
			'no-restricted-syntax': [ 'error', {
				selector: 'CallExpression[callee.name=/^N?_$/] > :not(Literal, Identifier, MemberExpression).arguments',
				message: 'xgettext finds only literal strings.'
			}, {
				selector: 'TemplateLiteral, ArrowFunctionExpression[body.callee.object.regex]',
				message: "LuCI's minifier can damage this."
			} ]
		}
	},
	{
		files: [ '**/*.mjs' ],
		languageOptions: { globals: { ...globals.node, ...globals.browser, ...luciGlobals } }
	}
];
