// Stands in for LuCI's `form`. Every field is a plain control, a list is text with spaces, and all tabs show at once.

/** LuCI takes a title, a description or a cell that is a string for HTML, and so does this. */
export function createForm(/** @type {object} */ uci, /** @type {object} */ ui, /** @type {{ readonly: boolean }} */ router) {
	class Value {
		keylist = [];
		vallist = [];
		dependencies = [];
		loaded = {};
		rmempty = true;

		constructor(section, option, title, description) {
			Object.assign(this, { section, option, title, description });
		}

		value(key, label) {
			this.keylist.push(key);
			this.vallist.push(label);
		}

		depends(values) {
			this.dependencies.push(values);
		}

		control(id) {
			return this.section.map.root.querySelector(`[name="${id}.${this.option}"]`);
		}

		isActive(id) {
			const holds = ([ name, value ]) => this.section.children.some(other => other.option == name && other.formvalue(id) == value);

			return this.control(id) != null && (!this.dependencies.length || this.dependencies.some(values => Object.entries(values).every(holds)));
		}

		error(id) {
			const text = this.control(id).value;
			const verdict = !text && !this.rmempty ? 'Must not be empty.' : this.validate?.(id, text) ?? true;

			return verdict === true ? '' : verdict;
		}

		isValid(id) {
			return !this.error(id);
		}

		cfgvalue(id) {
			return this.loaded[id];
		}

		formvalue(id) {
			return this.control(id)?.value;
		}

		write(id, value) {
			uci.set('amt', id, this.ucioption ?? this.option, value);
		}

		remove(id) {
			if (!this.section.children.some(other => other != this && other.ucioption == (this.ucioption ?? this.option) && other.isActive(id)))
				uci.set('amt', id, this.ucioption ?? this.option, null);
		}

		async parse(id) {
			const value = this.formvalue(id);

			if (!this.isActive(id))
				return this.retain || this.remove(id);

			if (!this.isValid(id))
				throw new Error(this.error(id));

			if (!value.length)
				this.remove(id);
			else if (String(value) != String(this.cfgvalue(id)))
				this.write(id, value);
		}

		widget(value) {
			return E('input', { value: [ value ?? [] ].flat().join(' '), placeholder: this.placeholder });
		}

		render(id) {
			const control = this.widget(this.cfgvalue(id) ?? this.default);
			const error = E('em', {});
			const frame = E('div', { 'data-option': this.ucioption }, [ E('label', {}, [ E('span', {}, this.title), control ]), E('small', {}, this.description), error ]);

			control.name = `${id}.${this.option}`;
			control.disabled = router.readonly;

			this.section.map.updates.push(() => {
				frame.hidden = !this.isActive(id);
				error.textContent = frame.hidden ? '' : this.error(id);
			});

			return frame;
		}
	}

	class ListValue extends Value {
		widget(value) {
			return E('select', {}, this.keylist.map((key, i) => E('option', { value: key, selected: key == value ? '' : null }, [ this.vallist[i] ])));
		}
	}

	class Flag extends Value {
		widget(value) {
			return E('input', { type: 'checkbox', checked: value == '1' ? '' : null });
		}

		formvalue(id) {
			return this.control(id)?.checked ? '1' : '0';
		}
	}

	class DynamicList extends Value {
		formvalue(id) {
			return this.control(id).value.split(' ').filter(entry => entry);
		}
	}

	class DummyValue extends Value {
		load() {}
	}

	class SectionValue extends DummyValue {
		constructor(section, option, Kind, type) {
			super(section, option);
			this.subsection = new Kind(section.map, type);
		}

		load() {
			this.subsection.load();
		}

		parse() {
			return this.subsection.parse();
		}

		render() {
			return this.subsection.render();
		}
	}

	class NamedSection {
		children = [];

		constructor(map, id, sectiontype) {
			Object.assign(this, { map, id, sectiontype });
		}

		tab(name) {
			(this.tabs ??= []).push(name);
		}

		option(Kind, ...args) {
			this.children.push(new Kind(this, ...args));

			return this.children.at(-1);
		}

		taboption(tab, ...args) {
			if (!this.tabs.includes(tab))
				throw new Error(`No tab ${tab}`);

			return this.option(...args);
		}

		cfgsections() {
			return [ this.id ];
		}

		editable() {
			return this.children;
		}

		load() {
			for (const id of this.cfgsections())
				for (const field of this.children)
					field.loaded[id] = field.load(id);
		}

		parse() {
			return Promise.all(this.cfgsections().flatMap(id => this.editable().map(field => field.parse(id))));
		}

		render() {
			return E('div', {}, this.children.map(field => field.render(this.id)));
		}
	}

	class GridSection extends NamedSection {
		constructor(map, sectiontype) {
			super(map, null, sectiontype);
		}

		cfgsections() {
			return uci.sections('amt', this.sectiontype).map(section => section['.name']);
		}

		editable() {
			return this.children.filter(field => field.editable);
		}

		handleRemove(id) {
			uci.remove('amt', id);

			return this.map.save();
		}

		async edit(id) {
			const map = new FormMap();
			const section = map.section(NamedSection, id, this.sectiontype);
			const save = () => map.save().then(() => this.map.render()).then(ui.hideModal, () => {});

			section.children = this.children
				.filter(field => field.modalonly !== false)
				.map(field => Object.assign(new field.constructor(), field, { section }));

			ui.showModal(this.modaltitle ?? this.sectiontitle(id), [ await map.render(), E('button', { click: save }, [ 'Save' ]) ]);
		}

		renderRowActions(id) {
			return E('td', {}, [ E('div', {}, [
				E('button', { click: () => this.edit(id) }, [ 'Edit' ]),
				E('button', { click: () => this.handleRemove(id) }, [ 'Delete' ])
			]) ]);
		}

		render() {
			return E('table', {}, this.cfgsections().map(id => E('tr', { 'data-sid': id }, [
				...this.children.filter(field => !field.modalonly).map(field => E('td', {}, field.editable ? field.render(id) : field.textvalue(id))),
				this.renderRowActions(id)
			])));
		}
	}

	class FormMap {
		sections = [];
		updates = [];
		readonly = router.readonly;
		root = E('div', { input: () => this.updates.forEach(update => update()) });

		constructor(config) {
			if (config)
				maps.push(this);
		}

		section(Kind, ...args) {
			this.sections.push(new Kind(this, ...args));

			return this.sections.at(-1);
		}

		parse() {
			return Promise.all(this.sections.map(section => section.parse()));
		}

		save() {
			return this.parse().then(uci.save).then(() => this.render());
		}

		async render() {
			this.updates = [];
			this.sections.forEach(section => section.load());
			this.root.replaceChildren(...this.sections.map(section => section.render()));
			this.updates.forEach(update => update());

			return this.root;
		}
	}

	const maps = [];

	return { maps, Map: FormMap, NamedSection, GridSection, Value, ListValue, Flag, DynamicList, MultiValue: DynamicList, DummyValue, SectionValue };
}
