// Grafana's own types, arranged so that a dashboard's JSON can be checked against them.
// Grafana leaves a panel's options untyped, so each kind of panel is tied to its options here.
import type * as grafana from "@grafana/schema";
import type * as stat from "@grafana/schema/dist/types/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen.d.ts";
import type * as series from "@grafana/schema/dist/types/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen.d.ts";

// JSON has plain strings where the types have enums.
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;

// Grafana fills in the options that a panel leaves out.
type Optional<T> = T extends object ? { [K in keyof T]?: Optional<T[K]> } : T;

// The package has no types for Prometheus, so the last three fields are declared here.
type Query = grafana.DataQuery & { expr: string; legendFormat: string; instant?: boolean };

type Panel<Type, Options, Custom> = Omit<grafana.Panel, "type" | "options" | "fieldConfig" | "targets"> & {
  type: Type;
  options: Optional<Options>;
  fieldConfig: Omit<grafana.FieldConfigSource, "defaults"> & {
    defaults: Omit<grafana.FieldConfig, "custom"> & { custom?: Optional<Custom> };
  };
  targets: Query[];
};

export type Dashboard = Json<
  Omit<grafana.Dashboard, "panels"> & {
    panels: Array<
      | grafana.RowPanel
      | Panel<"stat", stat.Options, never>
      | Panel<"timeseries", series.Options, series.FieldConfig>
    >;
  }
>;
