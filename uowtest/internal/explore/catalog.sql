-- What the use of each name sets off: one row for each (name, link, text). catalog.go explains the links.
WITH scope AS (
	SELECT oid FROM pg_namespace n WHERE n.nspname !~ '^(pg_|information_schema$)' AND ($1::text = '' OR n.nspname = $1::text)
), rel AS (
	SELECT oid, relname::text AS name, relkind FROM pg_class WHERE relnamespace IN (TABLE scope) AND relkind IN ('r', 'p', 'm', 'v', 'f', 'S')
), fn AS (
	SELECT p.*, p.proname::text AS name, l.lanname FROM pg_proc p JOIN pg_language l ON l.oid = prolang
	WHERE pronamespace IN (TABLE scope UNION SELECT oid FROM pg_namespace WHERE nspname = ANY (current_schemas(false)) AND nspname !~ '^pg_')
), fk AS (
	SELECT child.name AS child, parent.name AS parent, confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r') AS acts
	FROM pg_constraint JOIN rel child ON child.oid = conrelid JOIN rel parent ON parent.oid = confrelid
), family AS (
	SELECT child.name AS child, parent.name AS parent FROM pg_inherits JOIN rel child ON child.oid = inhrelid JOIN rel parent ON parent.oid = inhparent
), links (name, link, text) AS (
	SELECT name, 'table', oid::regclass::text FROM rel WHERE relkind IN ('r', 'p', 'm')
	UNION ALL SELECT name, 'sequence', oid::regclass::text FROM rel WHERE relkind = 'S'
	UNION ALL SELECT name, 'cached', '' FROM rel JOIN pg_sequence ON seqrelid = oid WHERE seqcache > 1
	UNION ALL SELECT name, 'view', pg_get_viewdef(oid) FROM rel WHERE relkind = 'v'
	UNION ALL SELECT name, 'opaque', '' FROM rel WHERE relkind = 'f'
	UNION ALL SELECT name, 'opaque', '' FROM rel JOIN pg_rewrite ON ev_class = rel.oid WHERE ev_type <> '1'
	UNION ALL SELECT name, 'runs', concat_ws(' ', pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)) FROM rel JOIN pg_policy ON polrelid = rel.oid

	UNION ALL SELECT name, 'on write', pg_get_expr(adbin, adrelid) FROM rel JOIN pg_attrdef ON adrelid = rel.oid
	UNION ALL SELECT owner.name, 'on write', format('nextval(%L)', seq.name) FROM pg_depend JOIN rel seq ON seq.oid = objid JOIN rel owner ON owner.oid = refobjid
		WHERE classid = 'pg_class'::regclass AND refclassid = classid AND deptype = 'i' AND seq.relkind = 'S'
	UNION ALL SELECT name, 'on write', pg_get_expr(conbin, conrelid) FROM rel JOIN pg_constraint ON conrelid = rel.oid WHERE contype = 'c'
	UNION ALL SELECT name, 'on write', concat_ws(' ', pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid)) FROM rel JOIN pg_index ON indrelid = rel.oid
		WHERE indexprs IS NOT NULL OR indpred IS NOT NULL
	UNION ALL SELECT name, 'on write', concat_ws(' ', tgfoid::regproc, substring(pg_get_triggerdef(t.oid) FROM ' WHEN \((.*)\) EXECUTE '))
		FROM rel JOIN pg_trigger t ON tgrelid = rel.oid WHERE NOT tgisinternal
	UNION ALL SELECT name, 'deferred key', '' FROM rel JOIN pg_constraint ON conrelid = rel.oid WHERE contype IN ('p', 'u', 'x') AND condeferrable

	UNION ALL SELECT child, 'kin', parent FROM family
	UNION ALL SELECT parent, 'kin', child FROM family
	UNION ALL SELECT child, 'consults', parent FROM fk
	UNION ALL SELECT parent, CASE WHEN acts THEN 'cascades' ELSE 'consults' END, child FROM fk

	UNION ALL SELECT name, 'runs', concat_ws(' ', prosrc, pg_get_function_sqlbody(oid), pg_get_expr(proargdefaults, 0)) FROM fn WHERE lanname IN ('sql', 'plpgsql')
	UNION ALL SELECT name, 'runs', concat_ws(' ', aggtransfn, aggfinalfn, aggmtransfn, aggminvtransfn, aggmfinalfn) FROM fn JOIN pg_aggregate ON aggfnoid = oid
	UNION ALL SELECT name, 'opaque', '' FROM fn WHERE lanname NOT IN ('sql', 'plpgsql')
		AND (lanname NOT IN ('c', 'internal') OR provolatile = 'v' AND name !~ '^(uuid_|gen_|pgp_)' OR name ~ '^(crosstab|connectby)')

	-- These run without being named.
	UNION ALL SELECT '', 'runs', name FROM fn WHERE oid IN (SELECT oprcode::oid FROM pg_operator UNION ALL SELECT castfunc FROM pg_cast) AND lanname NOT IN ('c', 'internal')
	UNION ALL SELECT '', 'runs', pg_get_expr(conbin, 0) FROM pg_constraint WHERE contypid <> 0 AND contype = 'c' AND connamespace IN (TABLE scope)
	UNION ALL SELECT '', 'runs', pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE typdefaultbin IS NOT NULL AND typnamespace IN (TABLE scope)
	UNION ALL SELECT '', 'level', current_setting('default_transaction_isolation')
)
SELECT name, link, coalesce(text, '') FROM links ORDER BY 1, 2, 3
