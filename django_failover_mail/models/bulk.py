"""Write many rows of one model at a time. On the ORM's path, writing costs more than sending."""

import json
from collections.abc import Sequence
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from .database import mail_connection

Fields = list["models.Field[Any, Any]"]


def insert_rows(rows: Sequence[models.Model]) -> None:
    """Insert rows and give them their primary keys."""
    if not rows:
        return
    connection, meta = mail_connection(), rows[0]._meta
    fields = [field for field in meta.concrete_fields if not field.primary_key]
    if connection.vendor == "postgresql" and not any(_is_binary(field) for field in fields):
        table, columns = _table(connection, rows), ", ".join(_columns(connection, fields))
        with connection.cursor() as cursor:
            cursor.execute(
                f"INSERT INTO {table} ({columns}) SELECT {columns} "
                f"FROM json_populate_recordset(NULL::{table}, %s) RETURNING id",
                [_as_json(rows, fields)],
            )
            for row, (pk,) in zip(rows, cursor.fetchall(), strict=True):
                row.pk, row._state.adding, row._state.db = pk, False, connection.alias
    elif len(rows) > 1 and connection.features.can_return_rows_from_bulk_insert:
        type(rows[0])._base_manager.using(connection.alias).bulk_create(rows)
    else:  # MySQL, unlike MariaDB, cannot return the keys of a bulk insert
        for row in rows:
            row.save(force_insert=True, using=connection.alias)


def update_rows(rows: Sequence[models.Model], names: Sequence[str]) -> None:
    """``bulk_update`` without its CASE expressions."""
    if not rows:
        return
    connection, meta = mail_connection(), rows[0]._meta
    fields = [field for field in meta.concrete_fields if field.name in names]
    table, (key, *columns) = _table(connection, rows), _columns(connection, [meta.pk, *fields])
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            changes = ", ".join(f"{column} = given.{column}" for column in columns)
            # The list of keys tells the planner how few rows there are.
            cursor.execute(
                f"UPDATE {table} SET {changes} "
                f"FROM json_populate_recordset(NULL::{table}, %s) AS given "
                f"WHERE {table}.{key} = given.{key} AND {table}.{key} = ANY(%s)",
                [_as_json(rows, [meta.pk, *fields]), [row.pk for row in rows]],
            )
        else:
            changes = ", ".join(f"{column} = %s" for column in columns)
            values = [
                [
                    f.get_db_prep_save(getattr(row, f.attname), connection)
                    for f in [*fields, meta.pk]
                ]
                for row in rows
            ]
            cursor.executemany(f"UPDATE {table} SET {changes} WHERE {key} = %s", values)


def _is_binary(field: "models.Field[Any, Any]") -> bool:
    return isinstance(field, models.BinaryField)


def _table(connection: BaseDatabaseWrapper, rows: Sequence[models.Model]) -> str:
    return connection.ops.quote_name(rows[0]._meta.db_table)


def _columns(connection: BaseDatabaseWrapper, fields: Fields) -> list[str]:
    return [connection.ops.quote_name(str(field.column)) for field in fields]


def _as_json(rows: Sequence[models.Model], fields: Fields) -> str:
    names = [(field.column, field.attname) for field in fields]
    records = [{column: getattr(row, name) for column, name in names} for row in rows]
    return json.dumps(records, default=str, ensure_ascii=False)
