BEGIN TRANSACTION;
CREATE TABLE nefertari_notes (
	name TEXT NOT NULL, 
	value TEXT NOT NULL, 
	expires FLOAT, 
	PRIMARY KEY (name)
);
INSERT INTO "nefertari_notes" VALUES('nefertari.format','1',NULL);
INSERT INTO "nefertari_notes" VALUES('nefertari.identity','fb9314642194405ea767e448c667549c',NULL);
INSERT INTO "nefertari_notes" VALUES('nefertari.first_tables','{"shifts": "ddb5e7ba"}',NULL);
INSERT INTO "nefertari_notes" VALUES('nefertari.manifest','{"links": {}, "types": {"shifts": {"note": "text", "start": "datetime"}}}',NULL);
INSERT INTO "nefertari_notes" VALUES('nefertari.triggers','1 2ee8cd0f90ca9b02',NULL);
CREATE TABLE nefertari_outbox (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	model TEXT NOT NULL, 
	row_key TEXT NOT NULL, 
	created FLOAT NOT NULL
);
INSERT INTO "nefertari_outbox" VALUES(1,'Shift','stored:''2026-01-02 06:00:00.000000''',1.79813938504199528692e+09);
CREATE TABLE shifts (
	start DATETIME NOT NULL, 
	note VARCHAR, 
	PRIMARY KEY (start)
);
INSERT INTO "shifts" VALUES('2026-01-02 06:00:00.000000','early');
CREATE INDEX ix_nefertari_outbox_model ON nefertari_outbox (model, id);
CREATE INDEX ix_nefertari_notes_expires ON nefertari_notes (expires);
CREATE TRIGGER nefertari_outbox_6a5dd017b20d9aaf AFTER INSERT ON "shifts"
BEGIN
  INSERT INTO nefertari_outbox (model, row_key, created) SELECT 'Shift', 'stored:' || quote(NEW."start"), ((julianday('now') - 2440587.5) * 86400.0) WHERE NEW."start" IS NOT NULL;
END;
CREATE TRIGGER nefertari_outbox_a0b469416f2db7a3 AFTER UPDATE ON "shifts"
BEGIN
  INSERT INTO nefertari_outbox (model, row_key, created) SELECT 'Shift', 'stored:' || quote(OLD."start"), ((julianday('now') - 2440587.5) * 86400.0) WHERE OLD."start" IS NOT NULL;
  INSERT INTO nefertari_outbox (model, row_key, created) SELECT 'Shift', 'stored:' || quote(NEW."start"), ((julianday('now') - 2440587.5) * 86400.0) WHERE NEW."start" IS NOT NULL AND OLD."start" IS NOT NEW."start" COLLATE BINARY;
END;
CREATE TRIGGER nefertari_outbox_c96a101e959a736a AFTER DELETE ON "shifts"
BEGIN
  INSERT INTO nefertari_outbox (model, row_key, created) SELECT 'Shift', 'stored:' || quote(OLD."start"), ((julianday('now') - 2440587.5) * 86400.0) WHERE OLD."start" IS NOT NULL;
END;
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('nefertari_outbox',1);
COMMIT;
