package uow_test

import (
	"context"
	"log"
	"log/slog"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel"

	"github.com/pguow/pguow/uow"
)

// These are the defaults, spelled out.
func ExampleConfig_telemetry() {
	ctx := context.Background()
	db, err := uow.Open(ctx, os.Getenv("DATABASE_URL"), uow.Config{
		TracerProvider: otel.GetTracerProvider(),
		MeterProvider:  otel.GetMeterProvider(),
		Logger:         slog.Default(),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
}

func ExampleConfig_readPool() {
	ctx := context.Background()
	replica, err := pgxpool.New(ctx, os.Getenv("REPLICA_URL"))
	if err != nil {
		log.Print(err)
		return
	}
	defer replica.Close()
	db, err := uow.Open(ctx, os.Getenv("DATABASE_URL"), uow.Config{ReadPool: replica})
	if err != nil {
		log.Print(err)
		return
	}
	defer db.Close()
}
