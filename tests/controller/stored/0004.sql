BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0004');
CREATE TABLE cells (
	id TEXT NOT NULL, 
	seen DOUBLE NOT NULL, 
	heartbeat TEXT NOT NULL, 
	earlier TEXT NOT NULL, 
	draining BOOLEAN NOT NULL, 
	retired BOOLEAN NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "cells" VALUES('cell-1',1.79783650149453425406e+09,'{"id":"cell-1","boot":"1","public_url":"http://127.0.0.1:0","peer_url":"http://127.0.0.1:0","capacity":1000000000,"position":null,"range":null,"used":0,"pieces":0,"repairs_pending":0,"counters":{"requests":7,"misses":0,"errors":0,"served_bytes":0,"origin_bytes":0,"preload_bytes":0,"peer_bytes":0},"plan_version":2,"charter_tag":"625c3da836afa9067717ce7eba5463a0","purge_number":1,"preloaded":0}','{}',0,0);
INSERT INTO "cells" VALUES('cell-2',1.79783650150442075726e+09,'{"id":"cell-2","boot":"1","public_url":"http://127.0.0.1:0","peer_url":"http://127.0.0.1:0","capacity":1000000000,"position":null,"range":null,"used":0,"pieces":0,"repairs_pending":0,"counters":{"requests":7,"misses":0,"errors":0,"served_bytes":0,"origin_bytes":0,"preload_bytes":0,"peer_bytes":0},"plan_version":2,"charter_tag":"f6a8532d553224c4d82f306f2ea59587","purge_number":1,"preloaded":0}','{}',0,0);
CREATE TABLE control (
	id INTEGER NOT NULL, 
	salt TEXT NOT NULL, 
	planner TEXT, 
	failure TEXT, 
	renewals BIGINT DEFAULT '0' NOT NULL, 
	asked BIGINT DEFAULT '0' NOT NULL, 
	answered BIGINT DEFAULT '0' NOT NULL, 
	plan_version BIGINT DEFAULT '0' NOT NULL, 
	purged BIGINT DEFAULT '0' NOT NULL, 
	purges_forgotten BIGINT DEFAULT '0' NOT NULL, 
	erased BIGINT DEFAULT '0' NOT NULL, pin_changes BIGINT DEFAULT '0' NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "control" VALUES(1,'b233291cbcdd1571a6d72c72fc07bd15',NULL,NULL,16,1,1,2,1,0,0,1);
CREATE TABLE erasures (
	number BIGINT NOT NULL, 
	time DOUBLE NOT NULL, 
	pseudonym TEXT NOT NULL, 
	PRIMARY KEY (number)
);
CREATE TABLE pins (
	path TEXT NOT NULL, 
	body TEXT NOT NULL, 
	PRIMARY KEY (path)
);
INSERT INTO "pins" VALUES('/lesson/index.m3u8','{"path":"/lesson/index.m3u8","objects":{"/lesson/index.m3u8":60,"/lesson/0.ts":1000},"cells":[]}');
CREATE TABLE plans (
	version BIGINT NOT NULL, 
	body TEXT NOT NULL, 
	PRIMARY KEY (version)
);
INSERT INTO "plans" VALUES(2,'{"format":1,"plan":{"rules":{"placement":"shared","policy":"lfu","redundancy":1.2,"survive":1,"width":9,"copies":true},"groups":[["cell-1","cell-2"]],"assignments":{"6160fd8a56a292e4c051fc731d1652c1":["cell-1",0],"e77a5bac779ef635ecb097170b547ff7":["cell-2",0]},"clusters":[{"users":2,"requests":4,"top":["/a.mp4","/b.mp4","/c.mp4"],"cells":["cell-1","cell-2"]}],"profiles":{"cell-1":{"/a.mp4":0.5,"/b.mp4":0.5},"cell-2":{"/a.mp4":0.5,"/c.mp4":0.5}},"preloads":{},"figures":{"modularity":0.0,"clusters":1.0},"state":{},"user_state":{},"replan_seconds":null,"format":1,"version":2,"strategy":"preference","options":{"seed":0,"policy":null,"strict_range":false,"cooperate":null,"group_size":3,"redundancy":1.2,"similarity":"exp","cache_seconds":3600.0,"group_threshold":0.05,"see_request":true,"reassignments":2,"steering":"full","load_bound":1.15,"survive":1,"width":9,"copies":true,"preload_share":0.8,"criterion":"bic","min_clusters":5,"max_clusters":50,"objective":"exact","slot_seconds":300.0,"forecast":"social","hyper_type":"mix","tie_threshold":0.5,"cell_tie_thresholds":null,"presence_seconds":14400.0,"epsilon":0.05},"sites":[{"id":"cell-1","capacity":1000000000,"position":null,"range":null},{"id":"cell-2","capacity":1000000000,"position":null,"range":null}],"requests":4,"moved_users":0},"made":1797836500.0024843,"seconds":11.918228149414062,"former":[],"preloads":{}}');
CREATE TABLE preloads (
	id TEXT NOT NULL, 
	updated DOUBLE NOT NULL, 
	body TEXT NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE presence (
	number INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT, 
	received DOUBLE NOT NULL, 
	time DOUBLE NOT NULL, 
	pseudonym TEXT NOT NULL, 
	cell TEXT NOT NULL, 
	CONSTRAINT one_report UNIQUE (pseudonym, time, cell)
);
CREATE TABLE purges (
	number BIGINT NOT NULL, 
	path TEXT NOT NULL, 
	scope TEXT NOT NULL, 
	PRIMARY KEY (number)
);
INSERT INTO "purges" VALUES(1,'/old.mp4','path');
CREATE TABLE reports (
	number INTEGER NOT NULL, 
	digest TEXT NOT NULL, received DOUBLE DEFAULT '1797848996.3625755' NOT NULL, 
	PRIMARY KEY (number)
);
INSERT INTO "reports" VALUES(1,'1c6616224336f5d2ea1e55c74768eac0',1.79784899636257553099e+09);
CREATE TABLE requests (
	number INTEGER NOT NULL, 
	received DOUBLE NOT NULL, 
	time DOUBLE NOT NULL, 
	pseudonym TEXT, 
	object TEXT NOT NULL, 
	size BIGINT, 
	cell TEXT, 
	x DOUBLE, 
	y DOUBLE, 
	type TEXT, 
	PRIMARY KEY (number)
);
INSERT INTO "requests" VALUES(1,1.79783648232345938684e+09,0.0,'6160fd8a56a292e4c051fc731d1652c1','/a.mp4',1000,NULL,NULL,NULL,NULL);
INSERT INTO "requests" VALUES(2,1.79783648232345938684e+09,1.0,'6160fd8a56a292e4c051fc731d1652c1','/b.mp4',1000,NULL,NULL,NULL,NULL);
INSERT INTO "requests" VALUES(3,1.79783648232345938684e+09,2.0,'e77a5bac779ef635ecb097170b547ff7','/a.mp4',1000,NULL,NULL,NULL,NULL);
INSERT INTO "requests" VALUES(4,1.79783648232345938684e+09,3.0,'e77a5bac779ef635ecb097170b547ff7','/c.mp4',1000,NULL,NULL,NULL,NULL);
CREATE TABLE ties (
	pseudonym TEXT NOT NULL, 
	other TEXT NOT NULL, 
	weight DOUBLE NOT NULL, 
	PRIMARY KEY (pseudonym, other)
);
CREATE TABLE types (
	pseudonym TEXT NOT NULL, 
	type TEXT NOT NULL, 
	PRIMARY KEY (pseudonym)
);
CREATE UNIQUE INDEX ix_reports_digest ON reports (digest);
CREATE INDEX ix_ties_other ON ties (other);
CREATE INDEX requests_by_user ON requests ((number >> 12), pseudonym);
DELETE FROM "sqlite_sequence";
COMMIT;
