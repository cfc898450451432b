version: "2"
sql:
  - engine: postgresql
    schema: ../../schema.sql
    queries: queries.sql
    gen:
      go:
        package: sqlcstore
        out: .
        sql_package: database/sql
        emit_prepared_queries: true
        omit_unused_structs: true
        output_files_suffix: _gen
        output_db_file_name: db_gen.go
        output_models_file_name: models_gen.go
